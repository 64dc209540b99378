"""The verifier. Nothing outside this package can say that an answer is right."""

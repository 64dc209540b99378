"""The verifier, and the correction equation and exact products on which it rests."""

"""Linear algebra on stacks of matrices that knows nothing of the quadratic equation."""

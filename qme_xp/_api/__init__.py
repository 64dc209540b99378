"""The public functions: each checks its arguments, calls the engine, and raises for a failure."""

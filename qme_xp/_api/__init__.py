"""The public functions: their inputs and options, the ladder, and derivatives."""

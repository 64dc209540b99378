"""What the applications need beyond the public functions."""

"""An answer that is right in the units of the solve may be too small for the device in the caller's."""

import math

from qme_backends import Array, Backend

from .._linalg import epsilon, smallest_normal


def underflows(be: Backend, X: Array, source: Array) -> Array:
    """Whether the entries that a flushing device takes from X could be √eps of it. X is zero only if `source` is."""
    rows, columns = X.shape[-2:]
    # Each entry loses less than the smallest normal number, and ‖X‖_F ≥ ‖X‖_∞ / √columns.
    least = smallest_normal(be, X) * math.sqrt(rows) * columns / math.sqrt(epsilon(be, X))
    return (be.norm_inf(X) < least) & (be.norm_inf(source) > 0)

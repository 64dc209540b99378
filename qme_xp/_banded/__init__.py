"""The sparse solvent of banded coefficients, from dense solves of overlapping windows."""

from .band import Band, as_band
from .driver import solve_band
from .interface import band_error, solve_banded

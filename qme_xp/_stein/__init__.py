"""Stein's equation, and the linear equation of every derivative."""

from .derivative import linear_tangent, solve_stein_equation
from .driver import QZ_MAX_ORDER
from .equation import Linear
from .interface import solve_stein
from .series import NARROWEST_GAP, Series, doubling_limit, sum_series

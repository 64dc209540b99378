"""Stein's equation, and the linear equation of every derivative."""

from .derivative import linear_tangent, solve_stein_equation
from .equation import Linear
from .interface import solve_stein
from .series import Series, sum_series

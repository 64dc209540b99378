"""Forward errors for all 2n eigenpairs of one dense problem."""

from functools import partial

import numpy as np

from qme_backends import HOST

from .._linalg import EPS, ldexp, rounded_entries, unit_columns
from .check import backward_errors, backward_limit, clear_point, condition_at, rounding_level
from .driver import eigenpairs
from .forward import TWO_DIGITS, Estimate, with_forward_errors
from .quadratic import Quadratic, ScaledQuadratic
from .staircase import Pairs

_LEFT_EPS = 2**10 * EPS  # the left vectors only weigh the residuals, so they need fewer digits
_MOST_FAILURES = 8  # each test of a circle is a factorisation, and after so many the others will fail too


def estimated(quadratic: Quadratic, pairs: Pairs, eps: float) -> Estimate:
    """The same list, refined where it was poor. `eps` is that of the caller's dtype."""
    with HOST.scope():
        local = quadratic.at(quadratic.centre)
        right = local.to_scaled(pairs)
        left = _left_pairs(quadratic, local, pairs)
        is_backward_stable = partial(_is_backward_stable, quadratic, local, eps)
        scaled, errors = with_forward_errors(local.coefficients, eps, right, left, is_backward_stable)

        # The way through other units can underflow, so a pair that has not changed does not take it.
        is_refined = scaled.values != right.values
        refined = Pairs(*(np.where(is_refined, *choice) for choice in zip(local.to_given(scaled), pairs, strict=True)))
        return Estimate(refined, _within_circles(quadratic, refined, errors, eps))


def _left_pairs(quadratic: Quadratic, local: ScaledQuadratic, right: Pairs) -> Pairs:
    """In the scaled units, from the right ones in the caller's. Even pairs that fail their check tell the condition."""
    if all(np.array_equal(M, M.T) for M in quadratic.coefficients):
        return Pairs(ldexp(right.values, -local.scale), unit_columns(right.vectors, -local.scaling.rows))
    spectrum = eigenpairs(local.A.T, local.B.T, local.C.T, _LEFT_EPS)
    if spectrum is None:
        return Pairs(np.zeros(0), np.zeros((quadratic.order, 0)))
    return Pairs(spectrum.values, spectrum.vectors)


def _is_backward_stable(quadratic: Quadratic, local: ScaledQuadratic, eps: float, scaled: Pairs) -> np.ndarray:
    errors = backward_errors(quadratic, local.to_given(scaled))
    return errors.worse <= backward_limit(quadratic.order, eps)


def _within_circles(quadratic: Quadratic, pairs: Pairs, errors: np.ndarray, eps: float) -> np.ndarray:
    """A defective root has no condition number. It keeps two digits if rounding cannot carry it that far."""
    doubtful = np.flatnonzero(errors > TWO_DIGITS)
    if len(doubtful) == 0:
        return errors
    errors = np.array(errors)
    finite = pairs.values[np.isfinite(pairs.values)]
    is_rounded = any(rounded_entries(M, eps).any() for M in quadratic.coefficients)
    rounding = rounding_level(0, eps if is_rounded else EPS)
    backward = np.maximum(backward_errors(quadratic, pairs.take(doubtful)).scaled, rounding)
    failures = 0
    for k, perturbation in zip(doubtful, backward, strict=True):
        z = pairs.values[k]
        point = z + clear_point(TWO_DIGITS * abs(z), finite - z)
        if perturbation * condition_at(quadratic, point) < 1:
            errors[k] = TWO_DIGITS
        else:
            failures += 1
        if failures == _MOST_FAILURES:
            break
    return errors

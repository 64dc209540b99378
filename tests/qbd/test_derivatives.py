"""Derivatives near the critical load against mpmath, with rates whose sums are not exact in binary."""

import numpy as np
import pytest

from qme_xp import qbd

from ..libraries import library
from . import slopes


def errors(name, results, load, dtype, row_sum, *, has_boundary=False):
    """Of each result, as a share of what is promised."""
    curve = slopes.near_null_recurrence(np.random.default_rng(0), 2, load, dtype, has_boundary=has_boundary)
    found = slopes.errors(slopes.by_library(library(name), results, curve, row_sum), results, curve)
    return np.array(list(found.values())) / (4 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize(
    ("name", "dtype", "gap"), [("jax", "float64", 1e-12), ("torch", "float64", 1e-12), ("torch", "float32", 1e-5)]
)
def test_the_matrices_keep_their_slopes_on_either_side_of_null_recurrence(name, dtype, gap):
    assert errors(name, slopes.MATRICES, 1 - gap, dtype, row_sum=0).max() < 1
    assert errors(name, slopes.MATRICES, 1 + gap, dtype, row_sum=1).max() < 1


@pytest.mark.parametrize(
    ("name", "dtype", "gap", "has_boundary"),
    [("jax", "float32", 1e-3, False), ("torch", "float32", 1e-3, True), ("torch", "float64", 1e-7, False)],
)
def test_the_law_has_slopes_while_its_drift_has_the_digits(name, dtype, gap, has_boundary):
    for row_sum in (0, 1):
        assert errors(name, slopes.LAW, 1 - gap, dtype, row_sum, has_boundary=has_boundary).max() < 1
    assert np.isnan(errors(name, slopes.LAW, 1 - gap / 50, dtype, 0, has_boundary=has_boundary)).all()


def test_the_mean_busy_period_is_the_slope_in_the_rate_of_killing():
    library("torch")
    torch = pytest.importorskip("torch")
    rate = torch.tensor(0.0, requires_grad=True)
    transform = qbd.solve(1.3, -2 - rate, 0.7, killing=True).G
    assert float(torch.autograd.grad(transform, rate)[0]) == pytest.approx(-1 / 0.6, rel=1e-12)

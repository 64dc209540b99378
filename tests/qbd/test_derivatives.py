"""Derivatives near the critical load, with rates whose sums are not exact in binary."""

import mpmath
import numpy as np
import pytest

from qme_xp import qbd

SWITCHING = np.array([[0, 0.3], [0.7, 0]])
ARRIVALS = np.array([0.7, 1.7])  # their mean is 1


def mean_level(xp, service, switching, arrivals):
    """Of a queue whose arrivals are modulated by the phase."""
    identity = xp.eye(len(arrivals), dtype=arrivals.dtype)
    up = identity * arrivals
    lowest = switching - identity * switching.sum(-1) - up
    return qbd.stationary(service * identity, lowest - service * identity, up, lowest).mean_level


def exact_mean_level(service, switching, arrivals):
    """By logarithmic reduction in mpmath."""
    n = len(arrivals)
    identity = mpmath.eye(n)
    ones = mpmath.ones(n, 1)
    up = mpmath.diag(arrivals.tolist())
    moves = mpmath.matrix(switching.tolist())
    lowest = moves - mpmath.diag(list(moves * ones)) - up
    local = lowest - service * identity
    rise, fall = -(local**-1) * up, -(local**-1) * service
    G, path = fall, rise
    for _ in range(60):
        stay = (identity - rise * fall - fall * rise) ** -1
        rise, fall = stay * rise * rise, stay * fall * fall
        G, path = G + path * fall, path * rise
    R = -up * (local + up * G) ** -1
    S = (identity - R) ** -1
    balance = lowest + R * service
    balance[:, 0] = S * ones
    return (identity[0, :] * balance**-1 * R * S * S * ones)[0]


def by_jax(jax, service, *rates):
    return float(jax.grad(lambda mu: mean_level(jax.numpy, mu, *map(jax.numpy.asarray, rates)))(service))


def by_torch(torch, service, *rates):
    mu = torch.tensor(service, requires_grad=True)
    return float(torch.autograd.grad(mean_level(torch, mu, *map(torch.tensor, rates)), mu)[0])


@pytest.mark.parametrize(
    ("dtype", "gaps", "phases"), [(np.float32, [1e-1, 1e-2, 1e-3], 2), (np.float64, [1e-3, 1e-5, 1e-7], 1)]
)
@pytest.mark.parametrize("library", ["jax", "torch"])
def test_the_slope_of_the_mean_level(library, dtype, gaps, phases, request):
    if library == "jax":
        slope_of, module = by_jax, request.getfixturevalue("jax")
    else:
        slope_of, module = by_torch, pytest.importorskip("torch")
    rates = [M.astype(dtype) for M in ((SWITCHING, ARRIVALS) if phases == 2 else (np.zeros((1, 1)), np.ones(1)))]
    for gap in gaps:
        service = dtype(1 + gap)
        with mpmath.workdps(80):
            mu, h = mpmath.mpf(float(service)), mpmath.mpf("1e-25")
            expected = float((exact_mean_level(mu + h, *rates) - exact_mean_level(mu - h, *rates)) / (2 * h))
        assert slope_of(module, service, *rates) == pytest.approx(expected, rel=4 * float(np.finfo(dtype).eps) ** 0.5)

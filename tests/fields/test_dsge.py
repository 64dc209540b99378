import numpy as np
import pytest

from qme_xp import SolveError, dsge
from qme_xp.dsge import Verdict

from ..reference import error, stack

KAPPA, SHOCK = 0.1, np.array([[0.0], [0], [0], [1]])


def keynesian(phi, rho):
    unit = np.eye(4)
    lead = np.outer(unit[0], [1, 1, 0, 0]) + 0.99 * np.outer(unit[1], unit[1])
    current = np.array([[-1, 0, -1, 1], [KAPPA, -1, 0, 0], [0, 0, -1, 0], [0, 0, 0, -1]])
    return lead, current + phi * np.outer(unit[2], unit[1]), rho * np.outer(unit[3], unit[3])


def impact(phi, rho):
    output = (1 - 0.99 * rho) / ((1 - rho) * (1 - 0.99 * rho) + KAPPA * (phi - rho))
    inflation = KAPPA * output / (1 - 0.99 * rho)
    return output, inflation, phi * inflation, 1


DRAWS = [(1.5, 0.9), (1.5, 1), (1.001, -1), (1, 0.5), (0.5, 0.5), (0.5, 1), (1.5, 1.01)]


def test_the_new_keynesian_model(lib):
    model = lib.call(dsge.solve, *stack(keynesian(*draw) for draw in DRAWS), SHOCK, throw=False)
    assert model.verdict.tolist() == [0, 0, 0, 1, 1, 1, 2]
    assert model.stable.tolist() == [4, 4, 4, 5, 5, 5, 3]
    for draw, P, Q in zip(DRAWS[:3], model.P, model.Q, strict=False):
        assert max(error(Q[:, 0], impact(*draw)), error(P, draw[1] * np.outer(impact(*draw), SHOCK))) < 1e-11
    assert np.isnan(model.P[3:]).all()


def test_a_failure_gives_the_counts():
    with pytest.raises(
        SolveError, match=r"INDETERMINATE.*5 stable roots were found and 4 are needed.*nearest.*modulus 1\b"
    ):
        dsge.solve(*keynesian(1, 0.5))


def test_the_rank_condition_and_a_redundant_equation():
    assert dsge.solve(1, [-0.75, -5], [0.125, 6], throw=False).verdict == Verdict.RANK_FAILURE
    assert dsge.solve([1, 0], [-2.5, 0], [1, 0], throw=False).verdict == Verdict.RANK_FAILURE


@pytest.mark.parametrize(("order", "verdict"), [(2, Verdict.DETERMINATE), (4, Verdict.UNDECIDED)])
def test_multiple_unit_roots(order, verdict):
    U = np.linalg.qr(np.random.default_rng(0).standard_normal((order, order)))[0]
    P = U @ (np.eye(order) + np.eye(order, k=1)) @ U.T
    assert dsge.solve(0.5, -np.eye(order) - 0.5 * P, P, throw=False).verdict == verdict


def test_a_bad_draw_spoils_no_gradient(jax):
    def loss(shift, draws):
        model = jax.vmap(lambda draw: dsge.solve(*keynesian(draw[0] + shift, draw[1]), SHOCK))(draws)
        return jax.numpy.where(model.success, model.Q[:, 0, 0], 0).sum(), model

    slope, model = jax.jit(jax.grad(loss, has_aux=True))(0.0, np.array([*DRAWS, (np.nan, 0.5)]))
    assert model.success.tolist() == [True] * 3 + [False] * 5
    expected = sum(impact(phi + 1e-20j, rho)[0].imag / 1e-20 for phi, rho in DRAWS[:3])
    assert slope == pytest.approx(expected, rel=1e-9)


def test_a_triangular_chain_of_unit_roots():
    assert dsge.solve(0, -1, np.eye(4) + np.eye(4, k=1)).stable == 4

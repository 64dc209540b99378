import numpy as np
import pytest

import qme_xp
from qme_xp import SolveError, dsge
from qme_xp.dsge import Verdict

from ..reference import error, stack
from .oracles import economies, impact, in_units, keynesian

SHOCK = np.array([[0.0], [0], [0], [1]])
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


def wild(model, seed, bits=26):
    rows, columns = 2.0 ** np.random.default_rng(seed).uniform(-bits, bits, (2, len(model[0])))
    return in_units(model, rows, columns)


def three_economies(phi):
    return economies([keynesian(1.5, 0.8), keynesian(phi, 0.8), keynesian(1.5, 0.8)], trade=0.2)


@pytest.mark.parametrize(("phi", "verdict"), [(1.5, Verdict.DETERMINATE), (0.5, Verdict.INDETERMINATE)])
def test_a_verdict_does_not_depend_on_units(lib, phi, verdict):
    draws = stack(wild(three_economies(phi), seed, bits) for seed in range(20) for bits in (26, 60))
    assert set(lib.call(dsge.solve, *draws, throw=False).verdict.tolist()) == {verdict}


def test_the_same_under_jit_and_Q_is_right(jax):
    for seed in range(20):
        rows, columns = 2.0 ** np.random.default_rng(seed).uniform(-26, 26, (2, 12))
        model = jax.jit(dsge.solve)(*in_units(three_economies(1.5), rows, columns), rows * np.eye(12)[3])
        assert error((columns * np.asarray(model.Q))[:4], impact(1.5, 0.8)) < 1e-12


@pytest.mark.parametrize("count", [12, 70])
def test_a_long_chain_of_unit_roots(count):
    chain = economies([keynesian(1.5, 1)] * count, contagion=0.1)
    assert dsge.solve(*chain).stable == 4 * count


def test_a_double_unit_root_under_jit(jax):
    assert jax.jit(dsge.solve)(*economies([keynesian(1.5, 1)] * 2, contagion=0.1)).success


def test_a_redundant_equation_is_named_by_its_row():
    model = three_economies(1.5)
    for M in model:
        M[9] = 3 * M[5]
    with pytest.raises(SolveError, match=r"RANK_FAILURE.*redundant: rows 5 and 9 "):
        dsge.solve(*wild(model, 0))
    for M in model:
        M[9] = 0
    with pytest.raises(SolveError, match=r"empty in row 9 "):
        dsge.solve(*model)


def test_an_equation_that_is_redundant_up_to_the_rounding_of_single_precision():
    model = keynesian(1.5, 0.8)
    for M in model:
        M[2] = 0.3 * M[0] + 0.7 * M[1]
    with pytest.raises(SolveError, match=r"RANK_FAILURE.*redundant: rows 0, 1 and 2 "):
        dsge.solve(*(M.astype("float32") for M in model))


def test_a_draw_that_is_not_finite_is_not_blamed_on_the_threshold():
    with pytest.raises(SolveError, match=r"1 of 2 draws \(at 1\): the coefficients hold NaN"):
        dsge.solve(*stack([keynesian(1.5, 0.5), keynesian(np.nan, 0.5)]))
    with pytest.raises(ValueError, match="shock is not finite"):
        dsge.solve(*keynesian(1.5, 0.5), SHOCK * np.nan)


def test_draws_whose_boundary_roots_are_a_complex_pair_are_counted(eager):
    # The roots are ±0.5i, and 0.25 and 4.
    model = eager.call(dsge.solve, 1, np.stack([np.diag([0, -4.25])] * 3), np.array([0.25, 1]), throw=False)
    assert model.verdict.tolist() == [Verdict.INDETERMINATE] * 3
    assert model.stable.tolist() == [3] * 3


def test_a_stack_of_shocks_for_one_model(lib):
    Q = lib.call(dsge.solve, *keynesian(1.5, 0.5), np.stack([SHOCK, 2j * SHOCK])).Q
    assert error(Q[..., 0], np.outer([1, 2j], impact(1.5, 0.5))) < 1e-14


@pytest.mark.parametrize("field", ["P", "Q"])
@pytest.mark.parametrize("phi", [0.5, np.nan])
def test_an_unmasked_loss_through_a_refused_model_has_a_nan_gradient(jax, field, phi):
    def loss(shift):
        return getattr(dsge.solve(*keynesian(phi + shift, 0.5), SHOCK), field).sum()

    assert np.isnan(jax.jit(jax.grad(loss))(0.0))


def test_a_refused_complex_model_is_nan_in_both_parts():
    model = dsge.solve(*(M + 0j for M in keynesian(0.5, 0.5)), SHOCK, throw=False)
    assert np.isnan(model.P.imag).all() and np.isnan(model.Q.imag).all()


def test_the_second_derivative_of_the_impact(jax):
    def output(phi):
        return dsge.solve(*keynesian(phi, 0.5), SHOCK).Q[0, 0]

    expected = float(jax.hessian(lambda phi: impact(phi, 0.5)[0])(1.5))
    assert jax.jit(jax.hessian(output))(1.5) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("name", ["gnss10", "nawm08", "frbus03", "nyfed1010"])
def test_published_models(public, name):
    data = public(f"dsge_{name}")
    blocks = [data[key] for key in "ABC"]
    for assume in ("auto", qme_xp.structure_of(*blocks)):
        model = dsge.solve(*blocks, data["shock"], assume=assume)
        assert max(error(model.P, data["expected"]), error(model.Q, data["expected_Q"])) < 1e-8

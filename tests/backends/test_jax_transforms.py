"""`solve` under jit and vmap."""

import re

import numpy as np
import pytest

import qme_xp
from qme_xp import Status, examples

from ..reference import EPS, error, planted, stack
from ..solvent.test_robustness import SINGULAR_B


def test_jit_and_vmap_recover_and_report_member_by_member(jax):
    (good, X), identity = planted(2), np.eye(2)
    members = stack([good, SINGULAR_B, (identity, identity / 2, identity), (identity, np.nan * identity, identity)])
    solution = jax.jit(jax.vmap(qme_xp.solve))(*members)
    assert isinstance(solution, qme_xp.Solution)
    assert solution.status.tolist() == [0, 0, Status.NO_GAP, Status.NONFINITE_INPUT]
    np.testing.assert_allclose(solution.X[:2], [X, [[0, 0], [1, 0]]], atol=20 * EPS)
    assert np.isnan(solution.X[2:]).all()


def test_without_throw_a_traced_failure_keeps_its_iterate_and_history(jax):
    solve = jax.jit(lambda B: qme_xp.solve(1, B, 1, method="cr", max_iter=3, throw=False, history=True))
    slow, quick = solve(2.01), solve(1e6)
    assert slow.status == Status.MAX_ITER
    assert -1 < slow.X[0, 0] < -0.8
    assert np.isnan(quick.history).tolist() == [False, True, True]


def test_the_hermitian_step_under_jit_survives_a_false_assumption(jax):
    solve = jax.jit(lambda *arrays: qme_xp.solve(*arrays, assume="hermitian").X)
    assert "cholesky" in str(solve.trace(*examples.example2(4)).jaxpr)
    assert error(solve(*examples.example2(4)), examples.example2_solvent(4)) < 8 * EPS
    problem, X = planted()
    assert error(solve(*problem), X) < 1e-14


def test_a_repeated_eager_call_compiles_nothing(jax, caplog):
    def solve(seed):
        with jax.log_compiles():
            qme_xp.solve(*map(jax.device_put, planted(7, seed)[0]))
        return [record for record in caplog.records if "Compiling" in record.getMessage()]

    first = solve(0)
    assert first
    assert solve(1) == first


def test_a_callback_runs_eagerly_and_is_refused_under_jit(jax):
    steps = []
    solution = qme_xp.solve(1, jax.numpy.asarray(-2.5), 1, callback=lambda step: steps.append(step.iteration))
    assert steps == list(range(1, int(solution.iterations) + 1))
    with pytest.raises(ValueError, match="callback"):
        jax.jit(lambda B: qme_xp.solve(1, B, 1, callback=print))(3.0)


def test_assess_under_jit(jax):
    report = jax.jit(lambda X: qme_xp.assess(1, -2.5, 1, X))(0.5 + 1e-9)
    assert (report.error, report.outer_radius) == pytest.approx((2e-9, 2), rel=1e-6)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("options", [{}, {"assume": "hermitian", "dual": True, "precision": "extra"}])
def test_every_product_asks_for_full_precision_and_none_calls_the_host(jax, platform, options):
    def loss(*arrays):
        return sum((M**2).sum() for M in qme_xp.solve(*arrays, **options)[:2] if M is not None)

    with jax.enable_x64(False):
        shapes = [jax.ShapeDtypeStruct((4, 4), "float32")] * 3
        program = jax.export.export(jax.jit(jax.hessian(loss, (0, 1, 2))), platforms=[platform])(*shapes).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert len(products) > 20
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert "callback" not in program

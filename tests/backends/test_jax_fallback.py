"""`fallback="host"`, and what the default answers without it."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import qme_xp
from qme_xp import Status, dsge, examples
from qme_xp._batch import host

from ..dsge.oracles import impact, keynesian
from ..reference import error, planted, stack
from ..solvent.fields import strip

on_host = partial(qme_xp.solve, fallback="host")


@pytest.fixture
def callbacks(monkeypatch):
    """The number of members in each call to the host."""
    sizes = []
    put = host._put

    def counted(stacks, members, values):
        if isinstance(members, np.ndarray):
            sizes.append(int(members.sum()))
        put(stacks, members, values)

    monkeypatch.setattr(host, "_put", counted)
    return sizes


def test_only_the_unverified_members_go_to_the_host_and_get_its_answers(jax, callbacks):
    (narrow, T), (easy, X) = strip(4, 0.37 + 1e-14j), planted(dtype=complex)
    eye = np.eye(4, dtype=complex)
    problems = stack([easy, narrow, (eye, 0.5 * eye, eye), easy, (eye, 2 * eye, eye)])
    program = jax.jit(jax.vmap(on_host))

    solution = program(*problems)
    assert solution.status.tolist() == [0, 0, Status.NO_GAP, 0, Status.CRITICAL]
    assert max(error(solution.X[0], X), error(solution.X[1], T)) < 1e-12
    assert callbacks == [3]
    assert program(*stack([easy] * 5)).success.all()
    assert callbacks == [3]


def test_the_host_keeps_double_precision_that_only_a_context_enables(jax):
    problem, T = strip(4, 0.37 + 1e-14j)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            solution = jax.jit(on_host)(*problem)
            assert error(solution.X, T) < 1e-12
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_default_answers_in_wild_units(jax):
    problem, X = planted()
    units = np.geomspace(1, 1e12, 4)
    solution = jax.jit(qme_xp.solve)(*(units[::-1, None] * M * units for M in problem))
    assert error(solution.X, X * units / units[:, None]) < 1e-12


def test_second_derivatives_at_a_narrow_gap_under_scan_and_shard_map(jax):
    def root(b):
        return on_host(1, b[:, None, None], 1).X[:, 0, 0]

    mesh = jax.make_mesh((1,), ("draws",), axis_types=(jax.sharding.AxisType.Auto,))
    mapped = jax.shard_map(root, mesh=mesh, in_specs=jax.P("draws"), out_specs=jax.P("draws"))

    def total(b):
        return jax.lax.scan(lambda _, b: (None, mapped(b)), None, b)[1].sum()

    b = np.array([[2.5, 2 + 2.0**-30]])
    slope, curvature = jax.jit(lambda b: jax.jvp(jax.grad(total), (b,), (b / b,)))(b)
    width = np.sqrt((b - 2) * (b + 2))
    np.testing.assert_allclose(slope, (b / width - 1) / 2, rtol=1e-7)
    np.testing.assert_allclose(curvature, -2 / width**3, rtol=1e-6)


def test_a_member_without_the_assumed_structure_has_its_value_and_its_slope(jax):
    A, B, C = examples.example2(12)
    structure = qme_xp.structure_of(A * (np.arange(12) < 2), B, C * (np.arange(12) < 2))

    def trace(scale):
        return on_host(A, scale * B, C, assume=structure).X.trace()

    b = np.linalg.eigvalsh(B)
    width = np.sqrt(b**2 - 4)
    expected = (np.sum(width - b) / 2, np.sum(b * (b / width - 1)) / 2)
    assert jax.jit(jax.value_and_grad(trace))(1.0) == pytest.approx(expected, rel=1e-10)


def test_a_model_has_its_eager_verdicts(jax):
    redundant = [np.array(M)[[0, 1, 1, 3]] for M in keynesian(1.5, 0.5)]
    draws = stack([keynesian(1.5, 0.5), keynesian(0.5, 0.5), keynesian(1.5, 1.2), redundant, keynesian(1.5, 1.0)])
    model = jax.jit(partial(dsge.solve, shock=np.eye(4)[3], fallback="host"))(*draws)
    assert model.verdict.tolist() == [0, 1, 2, 3, 0]
    assert error(np.asarray(model.Q[4]), impact(1.5, 1.0)) < 1e-12


def test_stein_falls_back_too(jax):
    P = np.array([[1 - 2.0**-41], [1.5]])[..., None]
    solution = jax.jit(partial(qme_xp.solve_stein, R=1, fallback="host"))(P)
    assert solution.status.tolist() == [0, Status.UNSTABLE]
    assert solution.X[0, 0, 0] == pytest.approx(2.0**40, rel=1e-10)


def test_an_export_names_the_other_fallback(jax):
    with pytest.raises(ValueError, match='fallback="device"'):
        jax.export.export(jax.jit(lambda B: on_host(1, B, 1).X))(jax.ShapeDtypeStruct((2, 2), float))


def test_an_eager_call_ignores_the_fallback_but_not_a_wrong_one():
    assert on_host(1, -2.5, 1).X == pytest.approx(0.5)
    with pytest.raises(ValueError, match="fallback must be one of 'device', 'host'"):
        qme_xp.solve(1, -2.5, 1, fallback="cpu")


def test_the_default_counts_the_roots_of_a_model_that_has_no_solvent(jax):
    draws = stack([keynesian(phi, rho) for phi in np.linspace(0.1, 0.99, 6) for rho in (0.2, 0.6, 0.95)])
    assert set(jax.jit(dsge.solve)(*draws).verdict.tolist()) == {dsge.Verdict.INDETERMINATE}


def test_a_stationary_model_in_single_precision_has_a_covariance(jax):
    with jax.enable_x64(False):
        variance = jax.jit(lambda rho: dsge.solve(0, -1, rho, [1]).covariance())(0.99995)
    assert variance[0, 0] == pytest.approx(1 / (1 - float(np.float32(0.99995)) ** 2), rel=1e-4)


TRACED_ONCE = """
import jax
import qme_xp

traces = []
other = jax.jit(lambda x: traces.append("other") or x)
ours = jax.jit(lambda b: traces.append("ours") or qme_xp.solve(1, b, 1, fallback="host").X)
for _ in range(2):
    other(1.0)
    ours(2.5)
assert traces == ["other", "ours"], traces
"""


@pytest.mark.usefixtures("jax")
def test_the_first_trace_of_a_process_invalidates_no_cache():
    subprocess.run([sys.executable, "-c", TRACED_ONCE], check=True, timeout=200)

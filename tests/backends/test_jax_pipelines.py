"""`shard_map`, `export` and the debugging checks."""

import os
import subprocess
import sys

import numpy as np
import pytest

import qme_xp
from qme_xp import dsge, leads, qbd

from ..dsge.oracles import impact, keynesian
from ..reference import error, planted, stack

SHOCK = np.array([0.0, 0, 0, 1])

# Each of a number that has a stack's shape, with its value and its slope at 2.5.
FUNCTIONS = {
    "solve": (lambda b: qme_xp.solve(1, -b, 1).X, 0.5, -1 / 3),
    "stein": (lambda b: qme_xp.solve_stein(1 / b, 1).X, 25 / 21, -80 / 441),
    "dsge": (lambda b: dsge.solve(1, -b, 1, [1]).Q[..., None], 0.5, -1 / 3),
    "qbd": (lambda b: qbd.solve(b, -1 - b, 1).R, 0.4, -0.16),
    "leads": (lambda b: leads.solve(0, 1, b[:, 0, 0], eta=1e-12).g.real, 0.5, -1 / 3),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_shard_map_with_its_defaults(jax, name):
    function, value, slope = FUNCTIONS[name]
    mesh = jax.make_mesh((1, 1), ("draws", "other"), axis_types=(jax.sharding.AxisType.Auto,) * 2)
    mapped = jax.shard_map(function, mesh=mesh, in_specs=jax.P("draws"), out_specs=jax.P("draws"))
    total, gradient = jax.jit(jax.value_and_grad(lambda b: mapped(b).sum()))(np.full((2, 1, 1), 2.5))
    assert (float(total), float(gradient[0, 0, 0])) == pytest.approx((2 * value, slope), rel=1e-10)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_model_is_exported_with_no_call_to_the_host(jax, platform):
    with jax.enable_x64(False):
        shapes = [jax.ShapeDtypeStruct(shape, "float32") for shape in [(4, 4)] * 3 + [(4,)]]
        exported = jax.export.export(jax.jit(dsge.solve), platforms=[platform])(*shapes)
    assert "callback" not in exported.mlir_module()


def test_a_whole_result_is_exported_with_a_symbolic_batch_and_stored(jax):
    pytest.importorskip("flatbuffers")
    shapes = [jax.ShapeDtypeStruct(jax.export.symbolic_shape("draws, 4, 4"), "float64")] * 3

    def stored(function):
        return jax.export.deserialize(jax.export.export(jax.jit(function))(*shapes).serialize()).call

    problem, X = planted()
    solution = stored(qme_xp.solve)(*stack([problem] * 3))
    assert isinstance(solution, qme_xp.Solution)
    assert error(solution.X[2], X) < 1e-14
    model = stored(lambda *blocks: dsge.solve(*blocks, SHOCK))(*stack([keynesian(1.5, 0.5), keynesian(0.9, 0.5)]))
    assert model.verdict.tolist() == [dsge.Verdict.DETERMINATE, dsge.Verdict.INDETERMINATE]
    assert error(np.asarray(model.Q[0]), impact(1.5, 0.5)) < 1e-14


@pytest.mark.parametrize("is_jitted", [False, True])
def test_a_healthy_model_is_quiet_under_debug_nans(jax, is_jitted):
    def output(phi):
        return dsge.solve(*keynesian(phi, 0.5), SHOCK).Q[0]

    both = jax.value_and_grad(output)
    with jax.debug_nans(True):
        value, slope = (jax.jit(both) if is_jitted else both)(1.5)
    expected = impact(1.5 + 1e-20j, 0.5)[0]
    assert (float(value), float(slope)) == pytest.approx((expected.real, expected.imag / 1e-20), rel=1e-12)


STACK_OF_MODELS = """
import jax
import numpy as np
from qme_xp import dsge, examples, structure_of

jax.config.update("jax_enable_x64", True)
draws = [np.stack([M] * 64) for M in examples.stochastic(40)]
draws[0][..., 12:] = 0
draws[2][..., :20] = 0
structure = structure_of(*draws)
solve = jax.jit(jax.vmap(lambda *model: dsge.solve(*model, assume=structure)))
for _ in range(100):
    assert solve(*draws).success.all()
"""


@pytest.mark.usefixtures("jax")
def test_a_stack_does_not_deadlock_a_pool_of_two_threads():
    environment = os.environ | {"PJRT_NPROC": "2"}
    subprocess.run([sys.executable, "-c", STACK_OF_MODELS], env=environment, timeout=300, check=True)


def test_a_mesh_says_when_it_rounds_numpy_arrays(jax):
    mesh = jax.make_mesh((1, 1), ("rows", "columns"))
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        assert qme_xp.solve(1, -2.5 * np.eye(2), 1, mesh=mesh).X.dtype == np.float32

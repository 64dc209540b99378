"""Programs that need a process of their own, since JAX fixes its devices at start-up. `test_jax_mesh` runs them."""

import re
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import qme_xp
from qme_xp import Status, examples

from .reference import derivative, error, planted, qz, stack


def make_mesh(shape, kind):
    return jax.make_mesh(shape, ("rows", "columns"), axis_types=(kind,) * 2, devices=jax.devices()[: np.prod(shape)])


def spread(mesh, problem):
    return [jax.device_put(M, NamedSharding(mesh, P("rows", "columns"))) for M in problem]


def assert_spread_solvent(X, mesh, expected):
    block = tuple(len(expected) // size for size in mesh.axis_sizes)
    for shard in X.addressable_shards:
        assert shard.data.shape == block
        np.testing.assert_allclose(shard.data, expected[shard.index], atol=1e-13)


def eager():
    mesh = make_mesh((2, 3), AxisType.Explicit)
    for problem in (examples.stochastic(24), examples.example1(24)):
        for arrays in (problem, spread(mesh, problem), [jax.device_put(M, jax.devices()[0]) for M in problem]):
            assert_spread_solvent(qme_xp.solve(*arrays, mesh=mesh).X, mesh, qz(*problem))
    with jax.set_mesh(mesh):
        assert_spread_solvent(qme_xp.solve(1, 2.5, np.ones(24), mesh=mesh).X, mesh, -0.5 * np.eye(24))
    with pytest.raises(ValueError, match="does not divide n = 20"):
        qme_xp.solve(*examples.example1(20), mesh=mesh)
    with pytest.raises(ValueError, match="one problem"):
        qme_xp.solve(1, np.ones((2, 6, 6)), 1, mesh=mesh)
    with pytest.raises(ValueError, match="two axes"):
        qme_xp.solve(1, 4, 1, mesh=jax.make_mesh((2,), ("rows",), devices=jax.devices()[:2]))


def callback():
    mesh, steps = make_mesh((2, 2), AxisType.Explicit), []
    solution = qme_xp.solve(*examples.example2(8), mesh=mesh, callback=steps.append, history=True)
    assert_spread_solvent(solution.X, mesh, examples.example2_solvent(8))
    assert len(steps) == len(solution.history) == solution.iterations


def traced():
    mesh, identity = make_mesh((2, 2), AxisType.Explicit), np.eye(8)
    solve = jax.jit(lambda *arrays: qme_xp.solve(*arrays, mesh=mesh))
    problem, X = planted(8)
    assert_spread_solvent(solve(*spread(mesh, problem)).X, mesh, X)
    assert solve(*spread(mesh, (identity, identity / 2, identity))).status == Status.NO_GAP
    # With its rows reversed, B has a zero leading block, which elimination by blocks cannot pass.
    solution = solve(*spread(mesh, [M[::-1] for M in examples.example2(8)]))
    assert error(np.asarray(solution.X), examples.example2_solvent(8)) < 1e-13


def gradient():
    mesh, (problem, X) = make_mesh((2, 2), AxisType.Auto), planted(8)
    slope = jax.jit(jax.grad(lambda *arrays: qme_xp.solve(*arrays, mesh=mesh).X.sum(), 2))(*spread(mesh, problem))
    assert np.trace(slope) == pytest.approx(derivative(problem, X, (0 * X, 0 * X, np.eye(8))).sum(), rel=1e-11)


def no_whole_matrix():
    mesh = make_mesh((4, 4), AxisType.Auto)
    shapes = [jax.ShapeDtypeStruct((1024, 1024), float, sharding=NamedSharding(mesh, P("rows", "columns")))] * 3
    program = jax.jit(lambda *arrays: qme_xp.solve(*arrays, mesh=mesh).X).lower(*shapes).compile().as_text()
    assert "f64[256,256]" in program
    assert not re.search(r"\[(1024,1024|256,1024|1024,256)\]", program)


def sharded_stack():
    problems = [planted(seed=seed) for seed in range(8)]
    for kind in (AxisType.Auto, AxisType.Explicit):
        sharding = NamedSharding(
            jax.make_mesh((4,), ("batch",), axis_types=(kind,), devices=jax.devices()[:4]), P("batch")
        )
        arrays = [jax.device_put(M, sharding) for M in stack(problem for problem, _ in problems)]
        compiled = jax.jit(lambda *arrays: qme_xp.solve(*arrays).X).lower(*arrays).compile()
        assert "all-gather" not in compiled.as_text()
        for X in (compiled(*arrays), qme_xp.solve(*arrays).X):
            assert X.sharding.is_equivalent_to(sharding, 3)
            assert error(np.asarray(X), np.stack([solvent for _, solvent in problems])) < 1e-14


def second_device():
    device = jax.devices()[1]
    A, B, C = (jax.device_put(M, device) for M in examples.stochastic(4))
    one = jax.device_put(np.ones(1), device)
    results = [
        qme_xp.solve(A, B, C, dual=True, history=True),
        qme_xp.solve(A, B, C, method="qz"),
        qme_xp.solve(A, B / 9, C, throw=False),
        qme_xp.assess(A, B, C, -A / 2),
        qme_xp.certify(A, B, C)[2:],
        qme_xp.roots(A, B, C, vectors=True)._flatten(),
        qme_xp.vibration.modes(A, B, C),
        qme_xp.vibration.modes(A, B, C, damping="any"),
        qme_xp.vibration.response(A, B, C, 1, 0, [1, 2]),
        qme_xp.qbd.solve(2 * one, -3, 1),
        qme_xp.qbd.stationary(2 * one, -3, 1, -1),
        qme_xp.leads.solve(0, one, [0, 1]),
        qme_xp.dsge.solve(one / 2, -1, 0.375, [1]),
    ]
    assert [x.devices() for x in jax.tree.leaves(results)] == [{device}] * len(jax.tree.leaves(results))


def member_of_two_processes(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address, initialization_timeout=100)
    mesh, problem = make_mesh((2, 2), AxisType.Auto), examples.stochastic(16)
    solution = qme_xp.solve(*problem, mesh=mesh)
    assert len(solution.X.addressable_shards) == 2
    assert_spread_solvent(solution.X, mesh, qz(*problem))
    jax.distributed.shutdown()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])

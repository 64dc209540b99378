"""The reductions of a compiled program are NumPy's, under every transformation."""

import numpy as np
import pytest

import qme_xp
from qme_backends import backend_of

from ..reference import error, planted

M = np.random.default_rng(0).standard_normal((2, 40, 35))


def _inside(jax, function, *arrays):
    be = backend_of(jax.numpy.zeros(1))
    return be.run(lambda be, _, *arrays: function(be.xp, *arrays), None, *arrays)


def _all_kinds(xp, M):
    return (
        xp.sum(M, axis=-1),
        xp.max(M, axis=-2, keepdims=True),
        xp.min(M, axis=(-2, -1)),
        xp.any(M > 2.5, axis=-1),
        xp.all(M < 2.5, axis=-2),
        xp.linalg.matrix_norm(M * (1 + 2j)),
    )


def test_values_with_nan_and_inf_alone_and_under_vmap(jax):
    flawed = M.copy()
    flawed[1, 3, 4], flawed[1, 5, 6] = np.nan, -np.inf
    with np.errstate(invalid="ignore"):
        expected = _all_kinds(np, flawed)
    mapped = jax.vmap(lambda M: _inside(jax, _all_kinds, M), in_axes=1)(flawed.swapaxes(0, 1))
    for found in (_inside(jax, _all_kinds, flawed), mapped):
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-12, strict=True)


def test_gradients_and_transposes(jax):
    def norm(M):
        return _inside(jax, lambda xp, M: xp.linalg.matrix_norm(M) + xp.max(M), M)

    assert jax.grad(norm)(M[0]) == pytest.approx(M[0] / np.linalg.norm(M[0]) + (M[0] == M[0].max()))
    transpose = jax.linear_transpose(lambda M: _inside(jax, lambda xp, M: xp.sum(M, axis=-1), M), M[0])
    assert np.all(transpose(np.arange(40.0))[0] == np.arange(40.0)[:, None])


def test_a_solve_of_that_size_under_shard_map_and_in_an_export(jax):
    problem, X = planted(34)
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), "members")
    spec = jax.sharding.PartitionSpec("members")
    solve = jax.shard_map(lambda *arrays: qme_xp.solve(*arrays).X, mesh=mesh, in_specs=spec, out_specs=spec)
    stacks = [jax.device_put(M[None], jax.sharding.NamedSharding(mesh, spec)) for M in problem]
    exported = jax.export.export(jax.jit(solve), platforms=["cpu", "cuda"])(*stacks)
    assert error(exported.call(*stacks)[0], X) < 1e-12

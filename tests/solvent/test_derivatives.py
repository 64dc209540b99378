"""Derivatives against the Kronecker form, closed forms and finite differences."""

import numpy as np
import pytest

import qme_xp
from qme_xp import examples

from ..reference import derivative, error, planted, qz, stack
from ..stein.oracles import hadamard_case


def solvent(*arrays):
    return qme_xp.solve(*arrays).X


def directions(like, seed=5):
    rng = np.random.default_rng(seed)
    return [
        rng.standard_normal(np.shape(M)) * (1 + 0.5j * rng.random(np.shape(M)) if np.iscomplexobj(M) else 1)
        for M in like
    ]


def difference(function, point, direction, h=1e-6):
    ahead, behind = (function(*(x + step * d for x, d in zip(point, direction, strict=True))) for step in (h, -h))
    return (ahead - behind) / (2 * h)


@pytest.mark.parametrize("dtype", [float, complex])
def test_forward_and_reverse_mode_of_both_solvents(jax, dtype):
    problem, _ = planted(dtype=dtype)
    changes, weights = directions(problem), directions(problem[:2], seed=6)

    def both(*arrays):
        return tuple(qme_xp.solve(*arrays, dual=True)[:2])

    dX, dY = jax.jvp(both, problem, changes)[1]
    assert error(dX, difference(qz, problem, changes)) < 1e-7
    assert error(dY, difference(qz, problem[::-1], changes[::-1])) < 1e-7
    pulled = jax.vjp(both, *problem)[1](tuple(weights))
    assert np.sum(np.stack(pulled) * changes) == pytest.approx(np.sum(np.stack([dX, dY]) * weights), rel=1e-11)


def test_scalar_diagonal_and_batched_coefficients(jax):
    point = [0.7, 5 * np.eye(3) + np.random.default_rng(0).random((2, 3, 3)), np.array([1.0, 0.5, 0.0])]
    changes = directions(point)

    def reference(a, B, c):
        return sum(np.sin(qz(a * np.eye(3), member, np.diag(c))).sum() for member in B)

    gradient = jax.jit(jax.grad(lambda *arrays: jax.numpy.sin(solvent(*arrays)).sum(), (0, 1, 2)))(*point)
    slope = sum(np.sum(g * d) for g, d in zip(gradient, changes, strict=True))
    assert slope == pytest.approx(difference(reference, point, changes), rel=1e-7)


def test_derivatives_to_third_order_in_any_mode(jax):
    """x(b) = (−b + √(b² − 4)) / 2."""
    b, root = 3.0, 5**0.5

    def x(b):
        return solvent(1, b, 1)[0, 0]

    assert jax.jacfwd(jax.grad(x))(b) == pytest.approx(-2 / root**3, rel=1e-12)
    assert jax.jit(jax.jacrev(jax.jacfwd(jax.jacrev(x))))(b) == pytest.approx(6 * b / root**5, rel=1e-12)


def test_the_hessian_of_a_matrix_problem(jax):
    (A, B, C), _ = planted(3)
    [dB] = directions([B])

    def slope(B):
        return (2 * qz(A, B, C) * derivative((A, B, C), qz(A, B, C), (0 * A, dB, 0 * C))).sum()

    hessian = jax.jit(jax.hessian(lambda B: (solvent(A, B, C) ** 2).sum()))(B)
    assert np.einsum("ijkl,ij,kl", hessian, dB, dB) == pytest.approx(difference(slope, [B], [dB]), rel=1e-6)


def test_gradients_through_scan_and_vmap(jax):
    def total(b):
        return jax.lax.scan(lambda carry, shift: (carry + solvent(1, b + shift, 1)[0, 0], None), 0.0, np.arange(3.0))[0]

    b = np.array([2.5, 4.0])[:, None] + np.arange(3)
    np.testing.assert_allclose(jax.vmap(jax.grad(total))(b[:, 0]), ((b / np.sqrt(b * b - 4) - 1) / 2).sum(axis=1))


def test_an_unsymmetric_change_at_a_symmetric_point(jax):
    problem = examples.example2(4)
    changes = directions(problem)
    dX = jax.jvp(lambda *arrays: qme_xp.solve(*arrays, assume="hermitian").X, list(problem), changes)[1]
    assert error(dX, derivative(problem, examples.example2_solvent(4), changes)) < 1e-13


@pytest.mark.parametrize("s", [1e-9, 1e9])
def test_a_gap_far_from_the_unit_circle(jax, s):
    ((A, B, C), X), (dA, dB, dC) = planted(), directions(planted()[0])
    dX = jax.jvp(solvent, [A / s, B, C * s], [dA / s, dB, dC * s])[1]
    assert error(dX / s, derivative((A, B, C), X, (dA, dB, dC))) < 1e-13


def test_a_failed_member_has_a_nan_gradient_and_spoils_no_other(jax):
    (good, X), identity = planted(), np.eye(4)
    A, B, C = stack([good, (identity, identity / 2, identity)])
    gradient = jax.jit(jax.grad(lambda C, weights: (solvent(A, B, C) * weights[:, None, None]).sum()))
    expected = derivative(good, X, (0 * X, 0 * X, identity)).sum()
    both, first = gradient(C, np.array([1.0, 1.0])), gradient(C, np.array([1.0, 0.0]))
    assert (np.trace(both[0]), np.trace(first[0])) == pytest.approx((expected, expected), rel=1e-12)
    assert np.isnan(both[1]).all()
    assert not first[1].any()


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_single_precision_under_strict_promotion(jax, dtype):
    problem, X = planted(dtype=dtype)
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        value, gradient = jax.jit(jax.value_and_grad(lambda C: solvent(*problem[:2], C).sum().real))(problem[2])
    assert gradient.dtype == dtype
    assert value == pytest.approx(X.sum().real, rel=1e-4)
    assert np.trace(gradient) == pytest.approx(derivative(problem, X, (0 * X, 0 * X, np.eye(4))).sum(), rel=1e-4)


@pytest.mark.parametrize("bits", [16, 18])
def test_a_traced_gradient_across_a_defective_narrow_gap_is_right_or_nan(jax, bits):
    X = hadamard_case(bits)
    identity = np.eye(4)
    [G] = directions([X])
    gradient = jax.jit(jax.grad(lambda C: (G * solvent(identity, identity - X, C)).sum()))(-X)
    is_right = error(gradient, -G @ np.linalg.inv(identity + X.T)) < 1e-9
    assert is_right or (bits > 16 and np.isnan(gradient).all())


def test_a_failed_complex_member_is_nan_in_both_parts(jax):
    X = jax.jit(solvent)(1 + 0j, 0.5, 1)
    assert np.isnan(X.real) and np.isnan(X.imag)

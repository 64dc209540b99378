import mpmath
import numpy as np
import pytest
import scipy.sparse

from qme_xp import SolveError, vibration
from qme_xp.vibration import _steady, frequency_response

from ..roots.chains import cantilever


def chain(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def by_lu(M, D, K, force, omega):
    return np.array([np.linalg.solve(K + 1j * w * D - w * w * M, force) for w in omega])


def worst(x, expected):
    return (np.linalg.norm(x - expected, axis=1) / np.linalg.norm(expected, axis=1)).max()


def systems(n):
    rng = np.random.default_rng(0)
    K = chain(n)
    free = K - np.diag(K.sum(axis=1))
    skew = np.eye(n, k=1) - np.eye(n, k=-1)
    tie = np.eye(n)[0] - np.eye(n)[3]
    constrained = K.copy()
    constrained[-1] = constrained[:, -1] = tie
    masses = np.diag(np.r_[np.ones(n - 1), 0])
    return {
        "viscous": (np.eye(n), np.diag(rng.uniform(0, 0.1, n)), K),
        "hysteretic": (np.eye(n), 0 * K, K * (1 + 0.02j)),
        "gyroscopic": (np.eye(n), skew + 0.01 * K, K),
        "free": (np.eye(n), 0.01 * free, free),
        "massless": (np.diag(np.arange(n) % 2), np.diag(np.arange(n) % 2) / 20, K),
        "multiplier": (masses, masses / 20, constrained),
    }


@pytest.mark.parametrize("name", systems(6))
def test_a_short_sweep(lib, name):
    arguments = *systems(6)[name], np.arange(6.0) + 1j, np.linspace(0.1, 3, 7)
    assert worst(lib.call(frequency_response, *arguments), by_lu(*arguments)) < 1e-13


@pytest.mark.parametrize("name", systems(6))
def test_a_long_sweep_needs_no_lu(eager, name, monkeypatch):
    monkeypatch.setattr(_steady, "by_dense_lu", lambda *arguments: pytest.fail("a frequency was factored"))
    arguments = *systems(48)[name], np.eye(48)[1], np.linspace(0.02, 3, 400)
    assert worst(eager.call(frequency_response, *arguments), by_lu(*arguments)) < 1e-10


def test_shapes_and_precision(eager):
    M, D, K = (N.astype("f") for N in systems(4)["viscous"])
    forces = np.eye(4, 2, dtype="f")
    x = eager.call(frequency_response, M, np.stack([D, 2 * D, 3 * D]), K, forces, np.array([0.5, 1]))
    assert (x.shape, x.dtype) == ((3, 2, 4, 2), np.complex64)
    np.testing.assert_allclose(x[1], by_lu(M, 2 * D, K, forces, [0.5, 1]), atol=1e-5)
    assert frequency_response(1, 0, 4, [3, 6], 1).tolist() == [[1, 2]]
    assert frequency_response(1, 0, 4, 0, [1, 3]).tolist() == [[0], [0]]
    assert frequency_response(1, 0, 4, [3, 6], []).shape == (0, 2)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("count", [5, 400])
def test_an_undamped_resonance_fails_alone(form, count):
    """The force is symmetric and the second mode is not, so only rounding excites it."""
    n = 49
    omega = np.linspace(2.1, 3, count)
    omega[[1, 3]] = 2 * np.sin(np.pi * np.array([1, 2]) / (2 * n + 2))
    with pytest.raises(SolveError, match=rf"POLE in 2 of {count} frequencies \(at 1, 3\).*resonance") as caught:
        frequency_response(1, 0, form(chain(n)), 1, omega)
    x = caught.value.solution
    np.testing.assert_array_equal(x, frequency_response(1, 0, form(chain(n)), 1, omega, throw=False))
    assert np.isnan(x[[1, 3]]).all()
    others = np.delete(omega, [1, 3])
    assert worst(np.delete(x, [1, 3], axis=0), by_lu(np.eye(n), 0, chain(n), np.ones(n), others)) < 1e-12


@pytest.mark.parametrize(("dtype", "detuning"), [("float64", 1e-12), ("float32", 1e-4)])
def test_beside_a_resonance_no_digit_is_lost(lib, dtype, detuning):
    omega = np.array([3**0.5 * (1 + detuning)], dtype)
    x = lib.call(frequency_response, 1, 0, chain(2).astype(dtype), np.array([1, -1], dtype), omega)
    with mpmath.workdps(40):
        assert x[0, 0] == pytest.approx(float(1 / (3 - mpmath.mpf(float(omega[0])) ** 2)), rel=detuning**0.8)


@pytest.mark.parametrize(("form", "elements"), [(scipy.sparse.csr_array.toarray, 300), (scipy.sparse.csr_array, 1500)])
def test_a_fine_beam_has_its_static_deflection(form, elements):
    M, K = map(form, cantilever(elements))
    x = frequency_response(M, K / 100, K, np.eye(2 * elements)[-2], 0)
    assert x[0, -2] == pytest.approx(elements**3 / 3, rel=1e-8)


def test_a_sparse_chain_of_many_masses_is_a_half_line():
    n = 200_000
    K = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    force = np.zeros(n)
    force[0] = 1
    omega = np.array([0.5, 1.5])
    half = 1 + (0.1j * omega - omega**2) / 2
    expected = half - np.sqrt(half - 1) * np.sqrt(half + 1)
    np.testing.assert_allclose(frequency_response(1, 0.1, K, force, omega)[:, 0], expected, rtol=1e-12)


@pytest.mark.parametrize(("dtype", "span"), [("float64", 200), ("float32", 25)])
def test_units_do_not_matter(dtype, span):
    rows, columns = 2.0 ** np.random.default_rng(1).integers(-span, span, (2, 6))
    system = systems(6)["gyroscopic"]
    M, D, K = system
    posed = [(rows[:, None] * N * columns).astype(dtype) for N in (M / 1024**2, D / 1024, K)]
    x = frequency_response(*posed, rows, 1024 * np.array([0.25, 1]))
    assert worst(x, by_lu(*system, np.ones(6), [0.25, 1]) / columns) < 100 * np.finfo(dtype).eps


def test_a_wrong_inverse_is_not_believed(monkeypatch):
    right = _steady.by_dense_lu
    monkeypatch.setattr(_steady, "by_dense_lu", lambda be, eq, s: lambda f: right(be, eq, s)(f) * 1e-12)
    with pytest.raises(SolveError, match="INACCURATE"):
        frequency_response(1, 0.1, chain(3), 1, 1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((1, 1, [1, 1], [1, 2, 3], 1), r"force must have shape \(2,\)"),
        ((1, 1, 1, np.nan, 1), "force is not finite"),
        ((1, 1, 1, 1, 1j), "omega must be real"),
        ((1, 1, 1, 1, [[1]]), "omega must be 1-D"),
        ((1, np.inf, scipy.sparse.eye_array(2), 1, 1), "D is not finite"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        frequency_response(*arguments)


def test_gradient_descent_finds_den_hartogs_damper(jax):
    """His rule is within 0.1% of the optimal tuning, and 2% of the optimal damping, at this mass ratio."""
    jnp = jax.numpy
    share = 0.05
    link = np.array([[1, -1], [-1, 1]])

    def peak(logarithms):
        tuning, ratio = jnp.exp(logarithms)
        K = np.diag([1, 0]) + share * tuning**2 * link
        x = frequency_response([1, share], 2 * ratio * share * tuning * link, K, [1, 0], np.linspace(0.7, 1.3, 400))
        amplitudes = jnp.abs(x[:, 0])
        return jnp.log(amplitudes[amplitudes.argmax()])

    descend = jax.jit(lambda logarithms, size: logarithms - size * np.array([0.1, 3]) * jax.grad(peak)(logarithms))
    logarithms = np.log([0.8, 0.3])
    for size in np.geomspace(0.1, 1e-4, 600):
        logarithms = descend(logarithms, size)
    tuning, ratio = np.exp(logarithms)
    assert tuning == pytest.approx(1 / (1 + share), rel=2e-3)
    assert ratio == pytest.approx((3 * share / (8 * (1 + share))) ** 0.5, rel=0.03)


def test_a_masked_resonance_leaves_the_gradient_alone(jax):
    def responses(k, omega):
        return vibration.frequency_response(1, 0, k, 1, omega)[:, 0].real

    omega = np.array([1.0, 2, 3])
    by_k, by_omega = jax.jit(jax.jacrev(responses, (0, 1)))(4.0, omega)
    np.testing.assert_allclose(by_k, [-1 / 9, np.nan, -1 / 25])
    np.testing.assert_allclose(by_omega[::2], [[2 / 9, 0, 0], [0, 0, 6 / 25]])


def test_a_long_sweep_under_vmap_has_a_gradient(jax):
    M, D, K = systems(48)["gyroscopic"]
    force = np.eye(48)[0]
    omega = np.linspace(0.02, 3, 400)
    slopes = jax.jit(jax.vmap(jax.grad(lambda c: frequency_response(M, c * D, K, force, omega)[:, 5].real.sum())))
    for c, slope in zip((1.0, 2.0), slopes(np.array([1.0, 2.0])), strict=True):
        inverses = by_lu(M, c * D, K, np.eye(48), omega)
        assert slope == pytest.approx((-1j * omega * (inverses @ D @ inverses)[:, 5, 0]).real.sum(), rel=1e-9)

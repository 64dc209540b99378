"""Stacks, tracing and derivatives, against closed forms and differences in mpmath."""

from functools import partial

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from qme_xp import SolveError, examples, roots, vibration
from qme_xp.vibration import _host

from ..libraries import library
from ..roots.chains import cantilever

any_modes = partial(vibration.modes, damping="any")
any_response = partial(vibration.response, damping="any")
K3 = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
TIMES = np.array([0, 0.01, 0.7, 3, -0.2])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_overdamped_system_stays_on_the_device(lib, dtype, monkeypatch):
    monkeypatch.setattr(_host, "System", None)
    n = 12
    M, D, K = (N.astype(dtype) for N in examples.spring_chain(n))
    values, _ = lib.call(vibration.modes, M, np.stack([D, 2 * D]), K)
    x = lib.call(vibration.response, M, np.stack([D, 2 * D]), K, np.ones(n, dtype), 0, np.array([0, 1.0]))
    assert (values.dtype, x.dtype, x.shape) == (dtype, dtype, (2, 2, n))
    L = np.block([[0 * K, np.eye(n)], [-np.linalg.solve(M, np.c_[K, 2 * D].astype(float))]])
    tolerance = 1000 * np.finfo(dtype).eps
    np.testing.assert_allclose(values[1], np.sort(np.linalg.eigvals(L).real), rtol=tolerance)
    np.testing.assert_allclose(x[1, 1], scipy.linalg.expm(L)[:n, :n].sum(axis=1), rtol=tolerance)


def test_a_member_of_a_stack_fails_alone(eager):
    D = np.array([5.0, 1, 8.5]).reshape(3, 1, 1)
    with pytest.raises(vibration.NotOverdampedError, match=r"1 of 3 batch members \(at 1\)") as caught:
        eager.call(vibration.modes, 1, D, 4)
    np.testing.assert_allclose(eager.get(caught.value.solution).eigenvalues, [[-4, -1], [np.nan] * 2, [-8, -0.5]])
    with pytest.raises(SolveError, match=r"\(at 0\).*singular"):
        eager.call(any_response, np.array([0.0, 1]).reshape(2, 1, 1), 0, 0, 1, 0, 1)


def test_a_stack_keeps_its_infinite_roots():
    found = any_modes(np.array([1.0, 0]).reshape(2, 1, 1), 6, 25)
    np.testing.assert_allclose(found.eigenvalues, [[-3 - 4j, -3 + 4j], [-25 / 6, np.inf]])
    np.testing.assert_allclose(found.frequencies, [[5, 5], [25 / 6, np.inf]])
    np.testing.assert_allclose(found.damping_ratios, [[0.6, 0.6], [1, np.nan]])


@pytest.mark.parametrize(("n", "count"), [(4, None), (4, 4), (200, 4)])
def test_hysteretic_damping(n, count):
    K = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    found = any_modes(1, 0, K * (1 + 0.1j), count=count)
    expected = 2j * np.sin(np.pi * np.arange(1, len(found.eigenvalues) // 2 + 1) / (2 * n + 2)) * (1 + 0.1j) ** 0.5
    np.testing.assert_allclose(np.sort(found.eigenvalues), np.sort(np.r_[expected, -expected]), rtol=1e-10)
    np.testing.assert_allclose(abs(found.damping_ratios), np.sin(np.arctan(0.1) / 2))
    with pytest.raises(TypeError, match="damping='any'"):
        vibration.modes(1, 0, K * 1j, count=count)


def test_traced_members_fail_alone_and_spare_a_masked_gradient(jax):
    def results(k, d):
        return vibration.modes(1, d, k).eigenvalues[1].real, vibration.response(1, d, k, 1, 0, 1.0)[0, 0]

    def total(k, dampers):
        root, x = jax.vmap(results, (None, 0))(k, dampers)
        return jax.numpy.nansum(root), (root, x)

    slope, (root, x) = jax.jit(jax.grad(total, has_aux=True))(4.0, np.array([5.0, 1, np.nan]))
    np.testing.assert_allclose(root, [-1, np.nan, np.nan])
    np.testing.assert_allclose(x, [(4 * np.exp(-1) - np.exp(-4)) / 3, np.nan, np.nan])
    assert slope == pytest.approx(-1 / 3)


def test_a_root_has_its_gradient_under_shard_map(jax):
    mesh = jax.make_mesh((1,), ("draws",))
    slopes = jax.vmap(jax.grad(lambda k: roots(1, 5, k).values[0].real))
    mapped = jax.shard_map(slopes, mesh=mesh, in_specs=jax.P("draws"), out_specs=jax.P("draws"))
    springs = jax.device_put(np.array([4.0, 6]), jax.NamedSharding(mesh, jax.P("draws")))
    np.testing.assert_allclose(jax.jit(mapped)(springs), [-1 / 3, -1])


def test_only_simple_roots_have_derivatives(jax):
    """A free mass, two equal oscillators, a critically damped one, a simple one, and a spring with no mass."""

    def values(k):
        return roots([1, 1, 1, 1, 1, 0], [0, 0, 0, 4, 6, 0], np.array([0, 1, 1, 4, 25, 1]) + k).values

    z, slopes = jax.jit(lambda k: jax.jvp(values, (k,), (1.0,)))(0.0)
    np.testing.assert_allclose(z[8:10], [-3 - 4j, -3 + 4j])
    np.testing.assert_allclose(slopes[8:10], [-1j / 8, 1j / 8])
    assert np.isnan(np.delete(slopes, [8, 9])).all()
    assert jax.jit(jax.hessian(lambda k: values(k)[9].imag))(0.0) == pytest.approx(-1 / 256)


def _along_a_line(system, function):
    """Random changes of the arguments, and the slope of a function of mpmath matrices along them."""
    rng = np.random.default_rng(0)
    changes = [rng.standard_normal(np.shape(N)) * (np.asarray(N) != 0) for N in system]
    with mpmath.workdps(60):
        step = mpmath.mpf(10) ** -15
        ahead, behind = (
            function(*(mpmath.matrix(N) + t * mpmath.matrix(dN) for N, dN in zip(system, changes, strict=True)))
            for t in (step, -step)
        )
        return changes, np.array(((ahead - behind) / (2 * step)).tolist(), complex)


def _first_order(M, D, K):
    n = M.rows
    L = mpmath.zeros(2 * n)
    L[:n, n:] = mpmath.eye(n)
    L[n:, :n] = -(M**-1) * K
    L[n:, n:] = -(M**-1) * D
    return L


def _exact_modes(M, D, K):
    """The roots in the first row, and the vectors below them in the documented normalisation."""
    values, vectors = mpmath.eig(_first_order(M, D, K))
    rows = []
    for k in sorted(range(len(values)), key=lambda k: (round(float(values[k].real), 8), values[k].imag)):
        x = vectors[: M.rows, k]
        pivot = next(entry for entry in x if abs(entry) >= 0.99 * max(map(abs, x)))
        rows.append([values[k], *(x * abs(pivot) / pivot / mpmath.norm(x))])
    return mpmath.matrix(rows).T


def _exact_response(M, D, K, x0, v0, times):
    start = mpmath.matrix([*x0, *v0])
    return mpmath.matrix([list(mpmath.expm(_first_order(M, D, K) * t) * start)[: M.rows] for t in times])


MASSES = np.diag([1, 1.5, 0.8])
SYSTEMS = {
    "overdamped": (MASSES, 9 * np.eye(3) + K3, K3),
    "underdamped": (MASSES, np.diag([0.3, 0.1, 0.2]), K3),
    "nonsymmetric": (MASSES, 0.2 * K3 + np.eye(3, k=1), K3),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_derivatives_of_the_modes(jax, name):
    changes, expected = _along_a_line(SYSTEMS[name], _exact_modes)
    function = vibration.modes if name == "overdamped" else any_modes
    _, found = jax.jit(partial(jax.jvp, function))(SYSTEMS[name], tuple(changes))
    np.testing.assert_allclose(np.vstack(found), expected, atol=1e-11)


@pytest.mark.parametrize("name", ["overdamped", "critical, three times"])
def test_the_derivatives_of_the_response(jax, name):
    system = SYSTEMS.get(name, (np.eye(3), 4 * np.eye(3), 4 * np.eye(3)))
    arguments = (*system, np.array([1, -0.5, 2]), np.array([0.3, 1, -1]), TIMES[:4] if name in SYSTEMS else TIMES)
    changes, expected = _along_a_line(arguments, _exact_response)
    function = vibration.response if name in SYSTEMS else any_response
    _, found = jax.jit(partial(jax.jvp, function))(arguments, tuple(changes))
    np.testing.assert_allclose(found, expected.real, atol=1e-10)


def test_the_derivative_at_rest_is_the_unit_response_or_nan():
    """Single precision cannot follow the last time's 3e7 radians, although the response is zero whatever it does."""
    torch = _torch()
    for last, expected in ((1e-3, np.cos(10)), (3e3, np.nan)):
        x0 = torch.zeros(1, dtype=torch.float32, requires_grad=True)
        x = any_response(1, 0, torch.tensor([1e8], dtype=torch.float32), x0, 0, [last])
        np.testing.assert_allclose(torch.autograd.grad(x.sum(), x0)[0], expected, atol=1e-4)


@pytest.mark.parametrize(("dtype", "light", "too_light"), [("float32", 1e-3, 1e-7), ("float64", 1e-9, 1e-14)])
def test_the_derivative_in_a_small_mass_is_right_or_nan(jax, dtype, light, too_light):
    """As m vanishes in m x″ + x′ + k x = 0, the slopes of x(2) in m and k tend to −exp(−2) and −2 exp(−2)."""

    def end(m, k):
        return vibration.response(m, 1, k, 1, 0, [2.0])[0, 0]

    masses = np.array([[light], [too_light]], dtype)
    for derivative in (jax.jacrev, jax.jacfwd):
        slopes = jax.jit(jax.vmap(derivative(end, (0, 1))))(masses, np.ones_like(masses))
        expected = -np.exp(-2) * np.array([[1, np.nan], [2, 2]])
        np.testing.assert_allclose(np.array(slopes)[..., 0], expected, rtol=np.finfo(dtype).eps ** (1 / 3))


@pytest.mark.parametrize(
    ("function", "d", "t", "expected"),
    [
        (any_response, 0, np.pi, -np.pi / 2),
        (vibration.response, 2.5, 60, (2 / 1.5**3 - 60 / 1.5**2) * np.exp(-30)),
    ],
    ids=["at a zero", "after the decay"],
)
def test_an_impulse_response_has_a_derivative_where_it_is_small(jax, function, d, t, expected):
    slope = jax.jit(jax.grad(lambda k: function(1, d, k, 0, 1, [0, t])[1, 0]))(1.0)
    assert slope == pytest.approx(expected, rel=1e-10, abs=1e-14)


def test_a_stiff_beam_has_the_derivative_of_its_response(jax):
    """Scaling the masses by c² slows the motion down by c, and the velocity is the response to a shifted start."""
    M, K = (N.toarray() for N in cantilever(80))
    D = K / 4
    x0 = np.linalg.solve(K, np.eye(160)[-2])
    times = np.linspace(0, 2e5, 4)
    slope = jax.jit(jax.jacfwd(lambda c: any_response(c * c * M, c * D, K, x0, 0, times)))(1.0)
    velocity = any_response(M, D, K, 0, -np.linalg.solve(M, np.eye(160)[-2]), times)
    np.testing.assert_allclose(slope, -times[:, None] * velocity, atol=1e-7 * np.abs(slope).max(), equal_nan=False)


def test_a_reaction_has_its_derivative(jax):
    """A multiplier keeps the masses 1 and 3 together, on a spring of stiffness k."""

    def found(k):
        K = np.array([[0, 0, 1], [0, 0, -1], [1, -1, 0]]) + k * np.diag([1, 0, 0])
        return any_response([1, 3, 0], 0, K, [1, 1, 0], 0, TIMES)[:, 2]

    expected = jax.jacfwd(lambda k: -0.75 * k * jax.numpy.cos(k**0.5 / 2 * TIMES))(4.0)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(found))(4.0), expected, atol=1e-8)


def _torch():
    library("torch")
    return pytest.importorskip("torch")


def test_autograd_through_a_node_with_no_mass():
    """Springs of stiffness 2 and k in series hold a unit mass, and the node between them follows it."""
    torch = _torch()
    t = torch.linspace(0, 5, 6)
    k = torch.tensor(3.0, requires_grad=True)
    K = torch.tensor([[2.0, -2], [-2, 2]]) + k * torch.tensor([[0.0, 0], [0, 1]])
    x = any_response(torch.tensor([1.0, 0]), 0, K, torch.tensor([1.0, 0]), 0, t)
    expected = torch.cos(torch.sqrt(2 * k / (2 + k)) * t)[:, None] * torch.stack([k / k, 2 / (2 + k)])
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), k)[0] for y in (x, expected)), rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda *system: tuple(vibration.modes(*system)), "overdamped"),
        (lambda *system: any_modes(*system, count=2).damping_ratios, "underdamped"),
        (lambda *system: roots(*system, vectors=True).vectors, "nonsymmetric"),
        (lambda *system: vibration.response(*system, 1, 0.5, [0, 1.0]), "overdamped"),
        (lambda *system: any_response(*system, 1, 0.5, TIMES), "nonsymmetric"),
        (lambda M, D, K: vibration.frequency_response(M, D, K * (1 + 0.1j), D[:, :2], K[0]), "nonsymmetric"),
    ],
    ids=["modes", "ratios", "roots", "response", "any response", "frequency response"],
)
def test_autograd_in_torch(function, name):
    torch = _torch()
    leaves = [torch.tensor(N, dtype=torch.float64, requires_grad=True) for N in SYSTEMS[name]]
    assert torch.autograd.gradcheck(function, leaves, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True)

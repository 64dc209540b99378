import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from qme_xp import SolveError, Status, examples, solve, solve_banded
from qme_xp._banded import strips, windows

from ..libraries import library
from ..reference import error, nres, qz

N = 400


@pytest.fixture(autouse=True)
def short_strips(monkeypatch):
    """Several strips, at an order that the dense solver can check."""
    monkeypatch.setattr(strips, "_BATCH_ENTRIES", 2**14)


def random_band(rng, offsets, n=N):
    return scipy.sparse.diags_array([rng.uniform(-1, 1, n - abs(k)) for k in offsets], offsets=offsets)


def problems():
    rng, identity = np.random.default_rng(0), scipy.sparse.eye_array(N)
    weak = np.where(abs(np.arange(N) - 300) < 30, 4.5, 12)
    return {
        "example 1": examples.example1(N, sparse=True),
        "chain": examples.spring_chain(N + 1, sparse=True),
        "nonsymmetric": (
            random_band(rng, [0, 1]),
            random_band(rng, [-3, -1, 2]) + 6 * identity,
            random_band(rng, [-2, 0]),
        ),
        "one-sided": (1, 5 * identity - 2 * scipy.sparse.eye_array(N, k=1), 1),
        "complex": (rng.random(N), 1j * random_band(rng, [-1, 1]) + 5 * identity, 0.5),
        "a slow stretch": (
            1,
            scipy.sparse.diags_array([-1, weak, -1], offsets=[-1, 0, 1], shape=(N, N), dtype=float),
            1,
        ),
        "diagonal": (1, np.linspace(3, 4, N), 1),
        "small, with no decay": examples.example2(50, sparse=True),
        "scalars": (1, -2.5, 1),
    }


@pytest.mark.parametrize("name", problems())
def test_it_agrees_with_the_dense_solve(name):
    solution = solve_banded(*problems()[name])
    assert scipy.sparse.issparse(solution.X)
    assert solution.residual < 1e-15
    assert np.abs(solution.X.toarray() - solve(*problems()[name], method="cr").X).max() < 1e-14


@pytest.mark.parametrize("name", ["jax", "cupy-double", "cupy"])
def test_the_windows_can_be_solved_elsewhere(name):
    library(name)
    problem = 1, examples.example2(N, sparse=True)[1] + 20 * scipy.sparse.eye_array(N), 1
    X = solve_banded(*problem, backend=name.partition("-")[0]).X
    assert np.abs(X.toarray() - solve(*problem).X).max() < 1e-15


def test_the_bandwidth_follows_tol_and_the_residual_is_the_whole_matrixs():
    problem, sizes = examples.spring_chain(N, sparse=True), []
    for tol in (1e-4, 1e-8, 1e-13):
        solution = solve_banded(*problem, tol=tol)
        assert solution.residual < tol
        assert solution.residual == pytest.approx(nres(*(M.toarray() for M in (*problem, solution.X))), abs=2e-16)
        sizes.append(solution.X.nnz)
    assert 1.3 * sizes[0] < sizes[1] < sizes[2] / 1.3


def test_single_precision_stays_single():
    problem = examples.example1(N, sparse=True)
    X = solve_banded(*(M.astype("float32") for M in problem)).X
    assert X.dtype == np.float32
    assert np.abs(X.toarray() - solve(*problem).X).max() < 1e-6


def test_a_solvent_that_does_not_decay_is_refused():
    with pytest.raises(SolveError, match=r"does not decay.*raise max_bandwidth") as caught:
        solve_banded(*examples.example2(10**5, sparse=True))
    assert caught.value.solution.status == Status.NO_DECAY


def test_a_gap_that_each_window_has_but_the_whole_has_not_is_refused():
    scale = np.geomspace(1, 100, 4000)  # the roots are −scale and −2 scale
    assert solve_banded(1, 3 * scale, 2 * scale**2, throw=False).status == Status.NOT_MINIMAL


def test_a_window_with_no_solvent_is_named():
    with pytest.raises(SolveError, match=r"NO_GAP \(in the window at row 2\d\d\)"):
        solve_banded(1, np.where(np.arange(N) == 290, 0.5, 3), 1)


def test_bad_input_is_named_and_nothing_is_written_to():
    A, B, C = examples.example1(N, sparse=True)
    with pytest.raises(ValueError, match=r"not banded: its band is too wide"):
        solve_banded(A, B.toarray() - 1e-3, C)
    with pytest.raises(ValueError, match="C has shape"):
        solve_banded(A, B, C[1:, 1:])
    with pytest.raises(ValueError, match="backend must be"):
        solve_banded(A, B, C, backend="dask")
    with pytest.raises(ValueError, match="one problem"):
        solve_banded(1, np.ones((2, 3, 3)), 1)
    B.data[:2] = np.nan, 0
    with pytest.raises(SolveError, match=r"NONFINITE_INPUT \(B\[0, 0\] = nan\)"):
        solve_banded(A, B, C)
    assert B.nnz == 3 * N - 2


def test_jax_without_x64_does_not_round_in_silence(jax):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        solve_banded(1, 4, 1, backend="jax")


def test_a_one_way_ring_has_no_gap():
    # X₀ is a solvent, and looks minimal in every window. Its roots lie on a circle that passes the smallest of W's.
    sizes = np.round(1024 * np.exp(np.cos(2 * np.pi * np.arange(N) / N))) / 1024
    W = np.diag(sizes)
    X0 = 0.625 * W @ np.roll(np.eye(N), 1, axis=1)
    assert solve(1, W - X0, -W @ X0, throw=False).status == Status.NO_GAP
    assert not solve_banded(1, W - X0, -W @ X0, throw=False).success


def test_a_slow_growth_between_the_windows_is_not_missed():
    n = 2000
    B = scipy.sparse.eye_array(n) - 1.01 * scipy.sparse.eye_array(n, k=1)
    C = B / 2 + 2.0**-30 * scipy.sparse.eye_array(n)
    solution = solve_banded(0, B, C, tol=1e-6, max_bandwidth=64, throw=False)
    assert solution.status == Status.INACCURATE

    # Where the inverse decays instead, the same band is enough.
    B = scipy.sparse.eye_array(n) - 0.5 * scipy.sparse.eye_array(n, k=1)
    C = B / 2 + 2.0**-30 * scipy.sparse.eye_array(n)
    expected = -scipy.linalg.solve_triangular(B.toarray(), C.toarray())
    assert error(solve_banded(0, B, C, tol=1e-6, max_bandwidth=64).X.toarray(), expected) < 4e-3


def test_jumps_in_the_units_of_the_unknowns():
    n = 120
    units = 2.0 ** (53 * (np.arange(n) >= 47) + 53 * (np.arange(n) >= 72))
    B = 7 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    X = solve_banded(units, B * units, units).X.toarray()
    with mpmath.workdps(80):  # the entries that the units magnify are far below rounding
        angles = [mpmath.pi * k / (n + 1) for k in range(1, n + 1)]
        roots = [(mpmath.sqrt(b * b - 4) - b) / 2 for b in (7 - 2 * mpmath.cos(angle) for angle in angles)]
        sums = [mpmath.fdot(roots, [mpmath.cos(d * angle) for angle in angles]) for d in range(2 * n + 1)]
        natural = [[(sums[abs(i - j)] - sums[i + j + 2]) / (n + 1) for j in range(n)] for i in range(n)]
    assert error(X, np.array(natural, float) * units / units[:, None]) < 6e-8


def test_an_edge_state_at_a_cut_is_not_the_problems_failure():
    n = 600
    links = np.resize([6.0, 6, 1], n - 1)
    B = np.diag(links, 1) + np.diag(links, -1) + 4.5 * np.eye(n)
    values, vectors = np.linalg.eigh(B)
    roots = (np.sign(values) * np.sqrt(values**2 - 4) - values) / 2
    assert error(solve_banded(1, B, 1).X.toarray(), vectors * roots @ vectors.T) < 1e-13


def one_way(couplings, n, dtype=float):
    return scipy.sparse.diags_array([4.0, couplings], offsets=[0, -1], shape=(n, n), dtype=dtype)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_solvent_that_grows_is_refused_before_any_wide_window_is_verified(dtype, monkeypatch, capsys):
    sizes = []
    solved = windows._solved
    monkeypatch.setattr(
        windows, "_solved", lambda be, blocks, *a, **k: sizes.append(blocks[0].shape[1]) or solved(be, blocks, *a, **k)
    )
    assert solve_banded(1, one_way(-3.3, 3000, dtype), 1, throw=False, verbose=True).status == Status.NO_DECAY
    assert max(sizes) == 48
    assert "decays slowly near row 0" in capsys.readouterr().err


def test_a_decay_that_sets_in_late_is_not_given_up():
    B = one_way(np.where(np.arange(N - 1) % 40 == 39, 0, -2.1), N)
    identity = np.eye(40)
    block = qz(identity, B.toarray()[:40, :40], identity)
    assert error(solve_banded(1, B, 1, max_bandwidth=96).X.toarray(), np.kron(np.eye(N // 40), block)) < 1e-10


@pytest.mark.parametrize(("b", "c"), [(1e18, 1e-18), (1e20, 1e-24), (1e25, 1e-25), (1e30, 1e-13)])
def test_scaling_hides_no_underflow(b, c):
    B = scipy.sparse.diags_array([-b, 6 * b, -b], offsets=[-1, 0, 1], shape=(200, 200), dtype="float32")
    solution = solve_banded(1, B, np.float32(c), max_bandwidth=64, throw=False)
    expected = -c * np.linalg.inv(B.toarray().astype(float))
    if c / b > np.finfo("float32").tiny.item():
        assert error(solution.X.toarray(), expected) < 1e-6
    else:
        assert solution.status == Status.INACCURATE

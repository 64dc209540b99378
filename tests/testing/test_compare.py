"""`qme_xp.testing`. Faults are planted through a backend of our own, which is NumPy's with a change to its result."""

import subprocess
import sys
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import qme_xp
from qme_backends import HOST, map_arrays
from qme_xp import dsge, examples, leads, qbd, testing, vibration

from ..dsge.oracles import keynesian
from ..reference import error, planted, stack

on_host = partial(qme_xp.solve, fallback="host")
PROBLEMS = stack([planted(seed=seed)[0] for seed in range(3)])


class Faulty:
    name = "faulty"

    def __init__(self, change):
        self.change = change

    def run(self, function, *arrays):
        return self.change(function(*arrays))


def against(change, function, *arrays, **options):
    return testing.compare(function, *arrays, backends=[Faulty(change), "numpy"], **options)


@pytest.fixture
def installed():
    found = [backend for backend in testing.backends() if ":" not in backend.name]
    if len(found) < 2:
        pytest.skip("needs a second library")
    return found


@pytest.mark.parametrize("backend", testing.backends(), ids=str)
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_a_backend_keeps_the_dtype_and_returns_numpy_arrays(backend, dtype):
    problem, X = planted(dtype=dtype)
    result = backend.run(lambda *arrays: {"all": [on_host(*arrays)], "twice": (2 * arrays[0], 1)}, *problem)
    assert type(result["all"][0].X) is type(result["twice"][0]) is np.ndarray
    assert result["all"][0].X.dtype == dtype
    assert error(result["all"][0].X, X) < 100 * np.finfo(dtype).eps


@pytest.mark.parametrize("function", [on_host, lambda *arrays: on_host(*arrays).X], ids=["solution", "X"])
def test_an_eager_failure_agrees_with_a_traced_one(installed, function):
    comparison = testing.assert_consistent(function, 1, np.array([2.5, 0.5, 2])[:, None, None], 1, backends=installed)
    assert comparison.results["numpy"].status.tolist() == [0, 4, 5]
    assert len(comparison.results) == len(installed)


def test_a_failure_agrees_whatever_the_function_makes_of_its_result(jax):
    def agrees(function, B):
        return testing.compare(function, np.array(B), backends=["numpy", "jax-jit"]).ok

    assert agrees(lambda B: {"solution": on_host(1, B, 1)}, [[[0.5]], [[2.5]]])
    assert agrees(lambda D: vibration.modes(1, D, 1), [0.5])
    assert not agrees(lambda B: {"X": on_host(1, B, 1).X} if isinstance(B, np.ndarray) else {"X": B}, [0.5])


def test_a_field_of_a_traced_failure_is_found_and_a_fault_under_jit_is_no_skip(jax):
    def compare(function, *arrays):
        return testing.compare(function, *arrays, backends=["numpy", "jax-jit"])

    comparison = compare(lambda E: leads.solve(0, 2, E, fallback="host").sigma, np.array([0.5, 5, np.nan]))
    assert comparison.ok
    assert "SolveError" in str(comparison)
    assert "raised AttributeError" in str(compare(lambda x: x * x.strides[0], np.ones(2)))


def test_every_kind_of_result_is_compared(installed):
    def everything(A, B, C, lead, current, lag):
        solution = qme_xp.solve(A, B, C, dual=True, history=True)
        return (
            solution,
            qme_xp.assess(A, B, C, solution.X),
            qme_xp.certify(A, B, C),
            qme_xp.roots(A, B, C, vectors=True),
            vibration.modes(A, B, C),
            dsge.solve(lead, current, lag, lead[0]),
            leads.solve(B, -A, 4.1),
            leads.modes(B, -A, 4.1),
            qbd.solve(A, -2 * A, A),
            qbd.stationary(2 * A[:1, :1], -3, 1, -1),
        )

    comparison = testing.assert_consistent(everything, *examples.example2(4), *keynesian(1.5, 0.5), backends=installed)
    assert comparison.distance < 1e-12
    assert ("skipped: the function cannot be traced" in str(comparison)) == ("jax" in comparison.results)
    for result in comparison.results["numpy"]:
        assert type(map_arrays(HOST.to_host, result)) is type(result)


def test_small_entries_do_not_count_but_a_small_member_does():
    problem = [M.astype("float32") for M in examples.example1(30)]
    assert against(lambda X: np.where(np.abs(X) < 1e-9, 0, X), lambda *arrays: qme_xp.solve(*arrays).X, *problem)
    assert not against(lambda M: M + 1e-12, lambda M: M, np.array([1, 1e-9])[:, None, None])


def test_the_table_names_the_backend_the_field_the_member_and_the_distance():
    def spoil(solution):
        return solution._replace(X=solution.X * np.array([1, 1 + 1e-5, 1])[:, None, None], iterations=np.zeros(3, int))

    comparison = against(spoil, qme_xp.solve, *PROBLEMS)
    assert not comparison.ok
    assert str(comparison).splitlines()[2].split()[:5] == ["faulty", "X", "1", "1.0e-05", "DIFFERS:"]
    assert against(spoil, qme_xp.solve, *PROBLEMS, rtol=2e-5).ok
    with pytest.raises(AssertionError, match=r"faulty +X +1"):
        testing.assert_consistent(qme_xp.solve, *PROBLEMS, backends=["numpy", Faulty(spoil)])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda s: s._replace(status=np.array([0, 0, 4])), "NO_GAP, against CONVERGED"),
        (lambda s: s._replace(X=s.X.astype("float32")), "float32, against float64"),
        (lambda s: s._replace(X=s.X * np.nan), "NaN or inf on one side, and 2 more"),
        (lambda s: s._replace(X=s.X[0]), "shape (4, 4)"),
        (lambda s: s.X, "has result, against has X"),
        (lambda s: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_each_kind_of_difference_is_named(change, words):
    comparison = against(change, qme_xp.solve, *PROBLEMS)
    assert not comparison
    assert words in str(comparison)


def test_eigenvectors_are_compared_up_to_their_phases_and_bases():
    def turned(matrix):
        return lambda modes: modes._replace(eigenvectors=modes.eigenvectors @ np.array(matrix))

    system = (np.ones(2), np.full(2, 5.0), np.full(2, 4.0))  # whose roots are double
    assert against(turned(np.kron(np.eye(2), [[0.6, 0.8], [0.8, -0.6]])), vibration.modes, *system)
    assert not against(
        turned(np.eye(4)[[1, 0, 2, 3]]), vibration.modes, np.ones(2), np.array([5.0, 6]), np.full(2, 4.0)
    )


def test_roots_are_matched_and_their_vectors_follow_them():
    undamped = partial(vibration.modes, 1, 0, damping="any")
    K = np.stack([np.diag([1.0, 4]), np.diag([9.0, 2])])
    order = [2, 0, 3, 1]
    assert against(lambda modes: vibration.Modes(*(part[..., order] for part in modes)), undamped, K)
    assert not against(lambda modes: modes._replace(eigenvalues=modes.eigenvalues[..., order]), undamped, K)
    assert not against(lambda modes: vibration.Modes(*(part[..., [0, 0, 2, 3]] for part in modes)), undamped, K)
    assert against(lambda found: replace(found, values=found.values[order]), qme_xp.roots, 1, 0, K[0])


@pytest.mark.parametrize("backend", testing.backends(), ids=str)
def test_nested_arrays_are_moved_like_the_others(backend):
    def function(x, parameters):
        A, B = parameters["pair"]
        return type(A) is type(B) is type(x), parameters["scale"] * A + B

    is_moved, total = backend.run(function, [0.0], {"pair": (np.ones(2), np.ones((1, 2))), "scale": 2, "name": "a"})
    assert is_moved
    assert total.tolist() == [[3, 3]]


@pytest.mark.parametrize("backends", [["numpy"], ["numpy", "numpy"], []])
def test_fewer_than_two_backends_are_an_error(backends):
    with pytest.raises(ValueError, match="needs two backends"):
        testing.compare(qme_xp.solve, *PROBLEMS, backends=backends)


def test_a_skipped_backend_does_not_count(jax):
    with pytest.raises(ValueError, match=r"(?s)needs two backends.*cannot be traced"):
        testing.compare(lambda x: float(x[0]), np.ones(2), backends=["numpy", "jax-jit"])


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="must be one of"):
        testing.compare(qme_xp.solve, *PROBLEMS, backends=["numpy", "tensorflow"])
    with pytest.raises(ValueError, match="pass the function's arrays"):
        testing.compare(lambda: 1, backends=["numpy"])
    with pytest.raises(ValueError, match="pass the function's arrays"):
        testing.compare(lambda holder: holder.B, SimpleNamespace(B=np.eye(2)), backends=["numpy"])
    with pytest.raises(ValueError, match="rtol must be positive"):
        testing.compare(qme_xp.solve, *PROBLEMS, rtol=-1)


SETTINGS = """
import sys
import numpy as np
import qme_xp
from qme_xp import testing

assert not {"jax", "torch", "cupy", "pytest"} & set(sys.modules)
names = [backend.name for backend in testing.backends() if backend.name in ("numpy", "jax-jit", "torch")]
B = np.stack([np.eye(100) * b for b in (2.5, 2 + 1e-13)])  # large enough to run on another thread
comparison = testing.assert_consistent(lambda B: qme_xp.solve(1, B, 1, fallback="host"), B, backends=names)
assert all(result.X.dtype == float for result in comparison.results.values())
assert "jax" not in sys.modules or not sys.modules["jax"].config.jax_enable_x64
assert "torch" not in sys.modules or sys.modules["torch"].get_default_dtype() == sys.modules["torch"].float32
"""


@pytest.mark.usefixtures("installed")
def test_no_library_is_imported_early_and_no_setting_is_left_changed():
    subprocess.run([sys.executable, "-c", SETTINGS], check=True, timeout=250)

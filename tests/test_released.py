"""Everything that the releases b26e98f, f277576 and 0616fec made public still works."""

import inspect
import pickle
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import qme_backends
import qme_xp
from qme_backends import lookup

from .reference import error, planted

PICKLES = Path(__file__).parent / "released"
SIGNATURES = {
    "solve": lambda A, B, C, *, method="auto", tol=None, max_iter=None, assume="auto", precision="standard", x0=None, dual=False, history=False, callback=None, throw=True, mesh=None: (  # noqa: E501
        None
    ),
    "solve_banded": lambda A, B, C, *, tol=None, max_bandwidth=256, backend="numpy", throw=True: None,
    "assess": lambda A, B, C, X: None,
    "certify": lambda A, B, C: None,
    "plot_history": lambda solutions, *, ax=None: None,
    "roots": lambda A, B, C, *, vectors=False: None,
    "qbd.solve": lambda down, local, up, *, killing=False, precision="standard": None,
    "qbd.stationary": lambda down, local, up, local0=None, *, boundary=None, precision="standard": None,
    "leads.solve": lambda H0, H1, energy, *, eta=0.0, S0=None, S1=None, throw=True: None,
    "dsge.solve": lambda lead, current, lag, shock=None, *, threshold=1 + 1e-6, throw=True: None,
    "qbd.Stationary.level": lambda self, k: None,
    "vibration.modes": lambda M, D, K, *, damping="over": None,
    "vibration.response": lambda M, D, K, x0, v0, t, *, damping="over": None,
    "vibration.is_overdamped": lambda M, D, K: None,
    "examples.example1": lambda n, *, sparse=False: None,
    "examples.example2": lambda n, *, sparse=False: None,
    "examples.example2_solvent": lambda n: None,
    "examples.planted": lambda X, *, seed=0: None,
    "examples.spring_chain": lambda n, *, seed=0, sparse=False: None,
    "examples.stochastic": lambda n, *, seed=0: None,
}
FIELDS = {
    "Solution": "X Y status success iterations residual history",
    "Assessment": "residual error inner_radius outer_radius minimal",
    "Certificate": "ok failures u v rho_bound",
    "qbd.Matrices": "G R U drift iterations",
    "qbd.Stationary": "pi0 R mean_level",
    "vibration.Modes": "eigenvalues eigenvectors",
}
STATUSES = (
    "CONVERGED MAX_ITER NONFINITE_INPUT BREAKDOWN NO_GAP CRITICAL NOT_MINIMAL NO_SOLVENT INACCURATE NO_DUAL NO_DECAY "
    "NOT_M_MATRIX POLE"
)
VERDICTS = "DETERMINATE INDETERMINATE NO_STABLE_SOLUTION RANK_FAILURE UNDECIDED"
ATTRIBUTES = {
    "Roots": "values vectors",
    "leads.Lead": "T g sigma channels status success",
    "dsge.Model": "P Q verdict stable success",
}
ADAPTER = (
    "adjoint any arange asarray burst can_read check_shape default_float describe detach device eig eigh eigvals eye "
    "factor free_memory full gradient gram has_double if_needed inv inverse_cholesky is_out_of_memory kept largest "
    "lift linear_solve lower_matmul matmul norm norm_inf on_host perhaps place placement power_of_two prefer_double qr "
    "register repair row_sums run scope select stack steady stepwise takes_host_arrays to_host unlift wait while_loop "
    "with_derivative after flushes is_constant put subnormals threads_for"
)
ADAPTERS_NAMES = "HOST NAMES Array Backend Solver backend_named backend_of backend_on_mesh map_arrays"


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    old, new = (inspect.signature(f).parameters for f in (SIGNATURES[name], attrgetter(name)(qme_xp)))
    assert list(new)[: len(old)] == list(old)
    for key, parameter in new.items():
        if key not in old:
            assert parameter.default is not parameter.empty
        else:
            assert parameter.kind == old[key].kind
            assert old[key].default in (parameter.empty, parameter.default)


def test_fields_statuses_and_errors():
    assert {name: " ".join(attrgetter(name)(qme_xp)._fields) for name in FIELDS} == FIELDS
    assert [qme_xp.Status[name] for name in STATUSES.split()] == list(range(13))
    assert [qme_xp.dsge.Verdict[name] for name in VERDICTS.split()] == list(range(5))
    for name, attributes in ATTRIBUTES.items():
        assert " ".join(inspect.signature(attrgetter(name)(qme_xp)).parameters).startswith(attributes)
    assert qme_xp.vibration.NotOverdampedError.__mro__[1:3] == (qme_xp.SolveError, np.linalg.LinAlgError)


@pytest.mark.parametrize(
    "path",
    [
        "_solution Solution",
        "_solution Status",
        "_solution SolveError",
        "_assess Assessment",
        "_certify Certificate",
        "_driver Progress",
    ],
)
def test_a_pickle_finds_its_class(path):
    module, name = path.split()
    assert pickle.loads(f"cqme_xp.{module}\n{name}\n.".encode()).__name__ == name


@pytest.mark.parametrize("release", ["f277576", "0616fec"])
def test_results_that_a_release_pickled(release):
    stored = pickle.loads((PICKLES / f"{release}.pickle").read_bytes())
    assert type(stored["solution"]) is qme_xp.Solution
    assert (stored["solution"].X.item(), stored["solution"].Y.item()) == pytest.approx((0.5, 0.5))
    assert stored["error"].solution.status == stored["status"] == qme_xp.Status.NO_GAP
    assert stored["progress"].X.item() == pytest.approx(0.5)
    assert stored["assessment"].error == pytest.approx(0.25)
    assert stored["certificate"].ok
    assert stored["roots"].values == pytest.approx([-1, -2])
    assert stored["model"].Q == pytest.approx([4 / 3])
    assert stored["verdict"] is qme_xp.dsge.Verdict.INDETERMINATE


def test_what_only_0616fec_could_pickle():
    stored = pickle.loads((PICKLES / "0616fec.pickle").read_bytes())
    A = np.zeros((12, 12))
    A[0, 1] = 1
    assert stored["structure"] == qme_xp.structure_of(A, 4, A)
    assert qme_xp.solve(A, 4, A, assume=stored["structure"]).X == pytest.approx(-A / 4)
    assert stored["lead"].g.item() == pytest.approx(0.6 - 0.8j)
    assert stored["waves"].velocities == pytest.approx([2])
    assert stored["law"].tail(2) == pytest.approx(0.25)
    assert stored["function"](1).X.item() == pytest.approx(0.5)


def test_a_pickle_loads_before_the_package_is_imported():
    code = f"import pickle; pickle.load(open({str(PICKLES / '0616fec.pickle')!r}, 'rb'))"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", [*FIELDS, *ATTRIBUTES, "Status", "SolveError"])
def test_the_source_of_a_class_can_be_found(name):
    assert f"class {name.split('.')[-1]}(" in inspect.getsource(attrgetter(name)(qme_xp))


def test_the_adapters_names_and_operations():
    assert set(ADAPTERS_NAMES.split()) <= set(qme_backends.__all__)
    assert set(ADAPTER.split()) <= set(dir(qme_backends.Backend))


def test_a_backend_written_by_the_manual(monkeypatch):
    strict, used = pytest.importorskip("array_api_strict"), set()
    operations = "matmul inv factor while_loop if_needed repair run with_derivative scope can_read"
    for_speed = "norm norm_inf select"  # which the Array API has, so they are no longer called

    def override(name):
        return lambda self, *operands: used.add(name) or getattr(qme_backends.Backend, name)(self, *operands)

    mine = type("Mine", (qme_backends.Backend,), {name: override(name) for name in f"{operations} {for_speed}".split()})
    monkeypatch.setattr(lookup, "_REGISTERED", list(lookup._REGISTERED))  # so that it is forgotten afterwards
    qme_backends.register(lambda x: type(x) is type(strict.ones(1)), lambda x: mine(strict))
    problem, X = planted()
    assert error(np.from_dlpack(qme_xp.solve(*map(strict.asarray, problem)).X), X) < 1e-14
    assert qme_xp.solve(1, strict.asarray([[[4.0]], [[1.0]]]), 1, throw=False).success[0]
    assert used == set(operations.split())


@pytest.fixture
def adapter_with(monkeypatch):
    """Registers an adapter for array-api-strict with these members, and gives that library."""
    strict = pytest.importorskip("array_api_strict")
    monkeypatch.setattr(lookup, "_REGISTERED", list(lookup._REGISTERED))

    def register(**members):
        mine = type("Mine", (qme_backends.Backend,), members)
        qme_backends.register(lambda x: type(x) is type(strict.ones(1)), lambda x: mine(strict))
        return strict

    return register


def test_an_adapter_that_overrides_free_memory_is_heard(adapter_with):
    strict = adapter_with(free_memory=lambda self: min(1e6, qme_backends.Backend.free_memory(self)))
    with pytest.raises(MemoryError):
        qme_xp.solve(1, 4 * strict.eye(800), 1)


def test_an_override_from_a_mixin_is_heard():
    class Small:
        def free_memory(self):
            return 5

    class Mine(Small, qme_backends.Backend):
        pass

    assert Mine(np).device_info.free_memory() == 5


def test_an_adapter_that_overrides_check_shape_is_heard(adapter_with):
    def refuse(self, n, batch):
        raise ValueError(f"no room for n = {n}")

    with pytest.raises(ValueError, match="no room for n = 3"):
        qme_xp.solve(1, 4 * adapter_with(check_shape=refuse).eye(3), 1)


def test_an_adapter_that_overrides_default_float_is_heard(adapter_with):
    strict = adapter_with(default_float=lambda self: self.xp.float32)
    assert qme_xp.solve(1, strict.asarray([[4]]), 1).X.dtype == strict.float32


def test_an_adapter_that_overrides_stepwise_steps_with_a_callback(adapter_with):
    asked = []
    strict = adapter_with(stepwise=lambda self: asked.append(True) or qme_backends.Backend(self.xp))
    qme_xp.solve(1, strict.asarray([[4.0]]), 1, callback=lambda step: None)
    assert len(asked) > 0


@pytest.mark.parametrize("method", ["auto", "da", "qz"])
def test_the_scalars_of_one_problem_are_numpy_scalars(method):
    solution = qme_xp.solve(1, 4 * np.eye(3), 1, method=method)
    assert all(isinstance(value, np.generic) for value in solution[2:6])

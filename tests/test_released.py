"""Everything that release 0.1 made public still works."""

import inspect
import pickle
from operator import attrgetter

import numpy as np
import pytest

import qme_backends
import qme_xp

from .reference import error, planted

SIGNATURES = {
    "solve": lambda A, B, C, *, method="auto", tol=None, max_iter=None, assume="auto", precision="standard", x0=None, dual=False, history=False, callback=None, throw=True, mesh=None: (  # noqa: E501
        None
    ),
    "solve_banded": lambda A, B, C, *, tol=None, max_bandwidth=256, backend="numpy", throw=True: None,
    "assess": lambda A, B, C, X: None,
    "certify": lambda A, B, C: None,
    "plot_history": lambda solutions, *, ax=None: None,
    "qbd.solve": lambda down, local, up: None,
    "qbd.stationary": lambda down, local, up, local0: None,
    "qbd.Stationary.level": lambda self, k: None,
    "vibration.modes": lambda M, D, K: None,
    "vibration.response": lambda M, D, K, x0, v0, t: None,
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
    "CONVERGED MAX_ITER NONFINITE_INPUT BREAKDOWN NO_GAP CRITICAL NOT_MINIMAL NO_SOLVENT INACCURATE NO_DUAL NO_DECAY"
)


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
    assert [qme_xp.Status[name] for name in STATUSES.split()] == list(range(11))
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


def test_a_backend_written_by_the_manual(monkeypatch):
    strict, used = pytest.importorskip("array_api_strict"), set()
    operations = "matmul norm norm_inf inv factor while_loop if_needed repair run select with_derivative scope can_read"

    def override(name):
        return lambda self, *operands: used.add(name) or getattr(qme_backends.Backend, name)(self, *operands)

    mine = type("Mine", (qme_backends.Backend,), {name: override(name) for name in operations.split()})
    original = qme_backends.backend_of
    monkeypatch.setattr(
        "qme_xp._api.inputs.backend_of", lambda x: mine(strict) if original(x).xp is strict else original(x)
    )
    problem, X = planted()
    assert error(np.from_dlpack(qme_xp.solve(*map(strict.asarray, problem)).X), X) < 1e-14
    assert used == set(operations.split())

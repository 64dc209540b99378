"""An adapter can be written from the manual, and added from outside the package."""

import inspect

import numpy as np
import pytest

import qme_backends
import qme_xp
from qme_backends import HOST, Backend, backend_of, lookup, register

from ..reference import error, planted

OPERATIONS = sorted(name for name, member in vars(Backend).items() if inspect.isfunction(member) and name[0] != "_")


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(lookup, "_REGISTERED", list(lookup._REGISTERED))


@pytest.fixture
def strict():
    return pytest.importorskip("array_api_strict")


class Tagged(np.ndarray):
    pass


def is_tagged(x):
    return isinstance(x, Tagged)


def register_spy(xp, array_type):
    """Register an adapter for `array_type`, and return the list of the products that it computes."""
    products = []

    class Spy(Backend):
        def matmul(self, a, b):
            products.append(a.shape)
            return super().matmul(a, b)

        def to_host(self, x):
            return np.asarray(x) if xp is np else super().to_host(x)

    register(lambda x: isinstance(x, array_type), lambda x: Spy(xp, x.device))
    return products


def test_a_solve_runs_on_the_registered_adapter(strict):
    problem, X = planted()
    device = strict.Device("device1")
    A, B, C = (strict.asarray(M, device=device) for M in problem)
    products = register_spy(strict, type(B))

    solution = qme_xp.solve(A, B, C)

    assert len(products) > 0
    assert solution.X.device == device
    assert error(backend_of(solution.X).to_host(solution.X), X) < 1e-14


def test_the_latest_adapter_is_asked_first(strict):
    B = strict.asarray([[4.0]])
    earlier = register_spy(strict, type(B))
    later = register_spy(strict, type(B))
    qme_xp.solve(1, B, 1)
    assert len(later) > 0
    assert earlier == []


def test_an_adapter_that_declines_leaves_the_array_to_an_earlier_one(strict):
    B = strict.asarray([[4.0]])
    earlier = register_spy(strict, type(B))
    later = register_spy(np, Tagged)
    qme_xp.solve(1, B, 1)
    assert len(earlier) > 0
    assert later == []


def test_other_arrays_keep_their_built_in_adapter(strict):
    products = register_spy(np, Tagged)
    assert qme_xp.solve(1, np.array([[4.0]]), 1).success
    assert qme_xp.solve(1, strict.asarray([[4.0]]), 1).success
    assert products == []
    assert backend_of([4.0]) is HOST


def test_a_subclass_of_ndarray_can_have_an_adapter():
    problem, X = planted()
    products = register_spy(np, Tagged)
    solution = qme_xp.solve(*(M.view(Tagged) for M in problem))
    assert len(products) > 0
    assert error(np.asarray(solution.X), X) < 1e-14


def test_an_object_with_no_namespace_can_have_an_adapter(strict):
    class Boxed:
        def __init__(self, M):
            self.content = strict.asarray(M)
            self.shape = self.content.shape
            self.dtype = self.content.dtype

    class Unboxing(Backend):
        def place(self, x):
            return x.content

        def placement(self, x):
            return None

    problem, X = planted()
    register(lambda x: isinstance(x, Boxed), lambda x: Unboxing(strict))
    solution = qme_xp.solve(*map(Boxed, problem))
    assert error(np.from_dlpack(solution.X), X) < 1e-14


@pytest.mark.parametrize(
    ("is_mine", "make_backend", "culprit"),
    [
        (None, lambda x: HOST, "is_mine"),
        (Tagged, lambda x: HOST, "is_mine"),
        (is_tagged, None, "make_backend"),
        (is_tagged, HOST, "make_backend"),
    ],
)
def test_an_argument_that_is_no_function_is_named_and_nothing_is_registered(is_mine, make_backend, culprit):
    with pytest.raises(TypeError, match=f"{culprit} must be a function"):
        register(is_mine, make_backend)
    assert backend_of(np.eye(2).view(Tagged)) is HOST


@pytest.mark.parametrize("made", [None, np, Backend])
def test_make_backend_must_return_a_backend(made):
    register(is_tagged, lambda x: made)
    with pytest.raises(TypeError, match=r"must return an instance of qme_backends\.Backend.*of type Tagged"):
        qme_xp.solve(1, np.array([[4.0]]).view(Tagged), 1)


def test_the_class_of_an_adapter_is_not_its_make_backend():
    register(is_tagged, Backend)
    with pytest.raises(TypeError, match="took for its namespace"):
        qme_xp.solve(1, np.array([[4.0]]).view(Tagged), 1)


def test_register_is_public():
    assert "register" in qme_backends.__all__


def test_every_operation_has_a_docstring():
    assert len(OPERATIONS) > 0
    assert [name for name in OPERATIONS if getattr(Backend, name).__doc__ is None] == []

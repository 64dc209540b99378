"""A batch that does not fit is solved in chunks, as if it had been solved at once."""

import logging
from functools import partial

import numpy as np
import pytest

import qme_xp
from qme_backends import HOST, map_arrays
from qme_xp import SolveError, examples
from qme_xp._batch.chunks import _chunk_from
from qme_xp.qbd import _solver

from ..libraries import library
from ..reference import heavy_queue
from .peaks import peak_bytes, with_free

N = 3
BATCH = (3, 5)
FREE = 20_000  # bytes: room for a few members of order N, and not for fifteen
SHIFTS = np.geomspace(1e-3, 10, 15).reshape(*BATCH, 1, 1)
A, B, C = examples.example2(N)
DAMPED = B + SHIFTS * np.eye(N)
PARTLY_SHARED = np.linspace(0.5, 1, 5)[:, None, None] * C
UP, LOCAL, DOWN = heavy_queue(N, 0.5)
QUEUES = (DOWN * (1 + SHIFTS), LOCAL - SHIFTS * np.eye(N), UP)
LEVEL_ZERO = LOCAL + np.eye(N)


def spoiled(M, value=np.nan):
    M = np.array(np.broadcast_to(M, (*BATCH, N, N)))
    M[1, 4, 0, 1] = M[2, 3, 2, 1] = value
    return M


def undamped():
    M = DAMPED.copy()
    M[2, 1] = B / 8
    return M


def redundant(M):
    M = np.array(np.broadcast_to(M, (*BATCH, N, N)))
    M[2, 2, 1] = M[2, 2, 0]
    return M


def with_boundary(down, local, up, lowest):
    return qme_xp.qbd.stationary(down, local, up, boundary=[(lowest, up, down)])


RESULTS = {
    "solve": (partial(qme_xp.solve, dual=True), (A, DAMPED, PARTLY_SHARED)),
    "history": (partial(qme_xp.solve, history=True), (1, DAMPED[::-1], np.ones(N))),
    "failures": (partial(qme_xp.solve, throw=False), (spoiled(A), DAMPED, C)),
    "stein": (qme_xp.solve_stein, (1 / (9 + DAMPED), PARTLY_SHARED[..., :2], np.array([0.5, 0.25]))),
    "assess": (qme_xp.assess, (A, DAMPED, C, examples.example2_solvent(N))),
    "certify": (qme_xp.certify, (spoiled(A, 1), DAMPED - 0.5 * (SHIFTS == SHIFTS[1, 1]), C)),
    "roots": (partial(qme_xp.roots, vectors=True), (A, DAMPED, C)),
    "dsge": (partial(qme_xp.dsge.solve, throw=False), (A, undamped(), C, np.ones(N))),
    "shocks with axes of their own": (qme_xp.dsge.solve, (A, DAMPED, C, np.arange(1.0, 19).reshape(2, 3, 1, N, 1))),
    "qbd": (qme_xp.qbd.solve, QUEUES),
    "stationary": (with_boundary, (*QUEUES, LEVEL_ZERO)),
    "leads": (partial(qme_xp.leads.solve, eta=0.01), (B, A + 0.1 * B, np.linspace(0, 8, 15))),
    "leads at eta = 0": (qme_xp.leads.solve, (B, A, np.linspace(0.1, 8, 15))),
}

ERRORS = {
    "NaN and no gap": (qme_xp.solve, (spoiled(A), undamped(), C)),
    "no M-matrix": (partial(qme_xp.solve, precision="entrywise"), (A, spoiled(DAMPED, 0.5), C)),
    "stein": (qme_xp.solve_stein, (spoiled(A / 2, 1) + spoiled(0 * A, 1).mT, C)),
    "certify": (qme_xp.certify, (A, spoiled(B), C)),
    "roots": (qme_xp.roots, tuple(map(redundant, (A, DAMPED, C)))),
    "dsge": (qme_xp.dsge.solve, tuple(map(redundant, (A, DAMPED, C)))),
    "a negative rate": (qme_xp.qbd.solve, (*QUEUES[:2], spoiled(UP, -1))),
    "leads": (partial(qme_xp.leads.solve, eta=0.01), (B, A, np.r_[np.ones(13), np.nan, 2])),
}


@pytest.fixture
def chunks(caplog):
    """The members that were done after each chunk."""
    caplog.set_level(logging.INFO, logger="qme_xp")
    return lambda: [record.done for record in caplog.records if hasattr(record, "done")]


def arrays_of(lib, result):
    leaves = []
    map_arrays(leaves.append, result._flatten()[0] if hasattr(result, "_flatten") else tuple(result))
    return [lib.get(leaf) for leaf in leaves]


def assert_same(lib, found, expected):
    assert type(found) is type(expected)
    for one, other in zip(arrays_of(lib, found), arrays_of(lib, expected), strict=True):
        if isinstance(one, str):
            assert one == other
        else:
            np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-13, strict=True)


def free_for(name):
    return 2 * FREE if name.startswith("leads") else FREE  # their entries are complex


def check_results(lib, name, chunks):
    function, arguments = RESULTS[name]
    arrays = [lib.put(M) for M in arguments]
    expected = function(*arrays)
    assert chunks() == []
    with with_free(free_for(name)):
        assert_same(lib, function(*arrays), expected)
    assert len(chunks()) > 1
    assert chunks()[-1] == 15


@pytest.mark.parametrize("name", RESULTS)
def test_chunks_give_the_results_of_the_whole(eager, name, chunks):
    check_results(eager, name, chunks)


def test_chunks_give_the_results_of_the_whole_on_jax(chunks):
    check_results(library("jax"), "solve", chunks)


@pytest.mark.parametrize("name", ERRORS)
def test_an_error_speaks_of_the_whole_batch(name):
    function, arguments = ERRORS[name]
    with pytest.raises(ValueError, match=r"1, 4|2, 2|at 13") as expected:  # a SolveError is one too
        function(*arguments)
    with with_free(free_for(name)), pytest.raises(expected.type) as found:
        function(*arguments)
    assert str(found.value) == str(expected.value)


def test_a_failed_check_of_a_queue_names_every_chain_that_fails_it(monkeypatch):
    def judge(be, levels, rows):
        is_fast = np.sum(levels[-1].back, axis=(-2, -1)) > 2 * N  # those whose shift is above 1
        return np.where(is_fast, qme_xp.Status.INACCURATE, 0)

    monkeypatch.setattr(_solver, "judge_levels", judge)
    with with_free(FREE), pytest.raises(SolveError, match=r"4 of 15 chains \(at \(2, 1\), \(2, 2\)") as caught:
        qme_xp.qbd.stationary(*QUEUES, LEVEL_ZERO)
    assert caught.value.solution.X.shape == (*BATCH, N, N)


@pytest.mark.parametrize("most", [1, 2, 5, 11, 13, 23])
def test_the_chunks_cover_each_member_once(most):
    batch = (2, 1, 3, 4)
    numbers = np.arange(24).reshape(*batch, 1, 1)
    seen = []
    while len(seen) < 24:
        members = _chunk_from(batch, len(seen), most).of(numbers)
        assert 0 < members.size <= most
        seen += members.ravel().tolist()
    assert seen == list(range(24))


def test_gradients_pass_through_the_chunks(chunks):
    torch = pytest.importorskip("torch")
    b = library("torch").put(np.linspace(3, 5, 200)).requires_grad_()
    c = torch.ones(1, 1, requires_grad=True)
    with with_free(100_000):
        X = qme_xp.solve(1, b[:, None, None], c).X
    of_b, of_c = torch.autograd.grad(X.sum(), (b, c))
    root = np.sqrt(np.linspace(3, 5, 200) ** 2 - 4)
    assert len(chunks()) > 1
    np.testing.assert_allclose(of_b, (np.linspace(3, 5, 200) / root - 1) / 2, rtol=1e-12)
    assert of_c.item() == pytest.approx(-np.sum(1 / root), rel=1e-12)


def test_a_broadcast_input_of_another_dtype_is_never_copied_whole():
    A, B, C = examples.example2(24)
    stack = np.broadcast_to(B.astype(int), (400, 24, 24))
    free = 1.5 * 400 * B.nbytes
    with with_free(free):
        assert peak_bytes(partial(qme_xp.solve, A, stack, C)) < free


def test_a_sweep_forms_its_coefficients_as_it_goes():
    _, H0, _ = examples.example2(16)
    free = 1.4 * 3 * 300 * 2 * H0.nbytes  # T, g and sigma are complex
    with with_free(free):
        assert peak_bytes(partial(qme_xp.leads.solve, H0, 0.1 * H0, np.linspace(1, 7, 300), eta=0.1)) < free


def test_a_chunk_that_runs_out_of_memory_is_halved(monkeypatch, chunks):
    inv = type(HOST).inv

    def small_inv(be, a):
        if a.size > 2 * N * N:
            raise MemoryError
        return inv(be, a)

    monkeypatch.setattr(type(HOST), "inv", small_inv)
    X = qme_xp.solve(A, np.broadcast_to(B, (8, N, N)), C).X
    assert chunks() == [2, 4, 6, 8]
    np.testing.assert_allclose(X, [examples.example2_solvent(N)] * 8, rtol=1e-13)


def test_only_a_member_that_cannot_fit_beside_the_results_is_refused():
    with with_free(2000), pytest.raises(MemoryError, match="for one problem beside the results of all 15"):
        qme_xp.solve(A, DAMPED, C)

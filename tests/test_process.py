"""The library leaves its process as it found it."""

import contextlib
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import qme_xp
from qme_backends import HOST
from qme_xp import dsge, examples, leads, qbd, vibration

N = 20
K = 3 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
HOPPING = np.random.default_rng(0).standard_normal((N, N)) / 5
LEVEL = np.full((N, N), 1 / N)
CHAIN = (0.5 * LEVEL, 0.3 * LEVEL, 0.2 * LEVEL)
CALLS = {
    "solve": lambda: qme_xp.solve(1, 5 * K, K),
    "solve_banded": lambda: qme_xp.solve_banded(*examples.spring_chain(200, sparse=True)),
    "solve_stein": lambda: qme_xp.solve_stein(K / 9, K, K / 9),
    "structure_of": lambda: qme_xp.structure_of(1, 5 * K, K),
    "assess": lambda: qme_xp.assess(1, 5 * K, K, -np.eye(N) / 5),
    "certify": lambda: qme_xp.certify(1, 5 * K, 1),
    "roots": lambda: qme_xp.roots(1, 5 * K, K),
    "a few roots": lambda: qme_xp.roots(1, 5 * K, K, count=2),
    "dsge.solve": lambda: dsge.solve(1, 5 * K, K, K).covariance(),
    "leads.solve": lambda: leads.solve(K, HOPPING, 3.0, eta=1e-3),
    "leads.solve on the axis": lambda: leads.solve(K, HOPPING, 3.0),
    "leads.modes": lambda: leads.modes(K, HOPPING, 3.0),
    "qbd.solve": lambda: qbd.solve(*CHAIN),
    "vibration.modes": lambda: vibration.modes(1, 5 * K, K),
    "vibration.response": lambda: vibration.response(1, 5 * K, K, 1, 0, [0.0, 1.0]),
}


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def run_python(script):
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True, timeout=120).stdout


def test_blas_keeps_its_threads_during_solves_in_several_python_threads():
    seen = set()

    def solve(_):
        qme_xp.solve(
            *examples.stochastic(8), max_iter=1, throw=False, callback=lambda step: seen.update(blas_threads())
        )

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        list(pool.map(solve, range(20)))
        assert seen == blas_threads() == {2}


LIMIT = """
import concurrent.futures, threadpoolctl, qme_xp

def limited():
    with threadpoolctl.threadpool_limits(1, "blas"):
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

qme_xp.solve(*qme_xp.examples.stochastic(8))
print(concurrent.futures.ThreadPoolExecutor(1).submit(limited).result())
"""


def test_the_users_own_limit_holds_in_another_thread_after_a_solve():
    assert run_python(LIMIT).strip() == "{1}"


# The solving thread pauses at every 50th call or return, and is forked there. Inside OpenBLAS no fork is safe.
FORKS = """
import itertools, os, queue, signal, sys, threading, qme_xp
problem = qme_xp.examples.stochastic(8)
qme_xp.solve(*problem)
pauses, events = queue.Queue(), itertools.count()

def pause(*event):
    if next(events) % 50 == 0:
        pauses.put(True)
        pauses.join()

def solve():
    sys.setprofile(pause)
    qme_xp.solve(*problem)
    sys.setprofile(None)
    pauses.put(False)

threading.Thread(target=solve).start()
codes = []
while pauses.get():
    if os.fork() == 0:
        signal.alarm(20)
        os._exit(0 if qme_xp.solve(*problem).success else 1)
    codes.append(os.wait()[1])
    pauses.task_done()
print(len(codes) > 20, set(codes))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_child_that_was_forked_during_a_solve_can_solve():
    assert run_python(FORKS).strip() == "True {0}"


@pytest.mark.parametrize("name", ["qz", *CALLS])
def test_no_call_touches_the_warning_filters(name, monkeypatch):
    """They belong to all threads, so not even `catch_warnings` can restore them safely."""
    callers = []
    original = warnings.catch_warnings.__enter__

    def enter(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return original(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", enter)
    filters = list(warnings.filters)
    CALLS.get(name, lambda: qme_xp.solve(1, 5 * K, K, method="qz"))()
    assert [caller for caller in callers if caller.startswith("qme_")] == []
    assert warnings.filters == filters


@pytest.mark.parametrize("name", CALLS)
def test_the_error_state_survives_an_interrupt_that_keeps_it_from_being_restored(name, monkeypatch):
    def never_restored(self):
        np.seterr(all="ignore")
        return contextlib.nullcontext()

    monkeypatch.setattr(type(HOST), "scope", never_restored)
    with np.errstate(all="warn"):
        CALLS[name]()
        assert set(np.geterr().values()) == {"warn"}


IMPORT = """
import os, tracemalloc, warnings, numpy
import scipy.linalg, scipy.sparse.linalg, scipy.sparse.csgraph, scipy.special
before = dict(os.environ), list(warnings.filters), numpy.geterr()
tracemalloc.start()
import qme_xp
held, peak = tracemalloc.get_traced_memory()
print(before == (dict(os.environ), list(warnings.filters), numpy.geterr()), peak - held < 5e6)
"""


def test_the_import_changes_no_setting_and_allocates_no_block():
    assert run_python(IMPORT).split() == ["True", "True"]

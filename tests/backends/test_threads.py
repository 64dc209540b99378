"""Small matrices run on one BLAS thread, large ones on one pool of threads, and the caller's settings come back."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import qme_xp
from qme_backends import HOST
from qme_xp import dsge, examples, leads, qbd, vibration


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize(("n", "during"), [(20, {1}), (256, {2})])
def test_the_threads_during_a_solve_and_after_it(n, during):
    seen = []
    with threadpool_limits(2, "blas"):
        qme_xp.solve(*examples.example1(n), callback=lambda step: seen.append(counts()))
        assert (seen[0], counts()) == (during, {2})


def test_they_come_back_after_failures_in_several_python_threads():
    def fail(_):
        with pytest.raises(ZeroDivisionError):
            qme_xp.solve(1, -2.5, 1, callback=lambda step: 1 / 0)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        list(pool.map(fail, range(40)))
        assert counts() == {2}


def threads_during(call, monkeypatch):
    """For each reduction or product of the adapter, the threads of each BLAS by its file."""
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    seen = []

    def watched(operation):
        def watch(*arguments):
            seen.append({pool.filepath: pool.get_num_threads() for pool in pools})
            return operation(*arguments)

        return watch

    for name in ("matmul", "row_sums"):
        monkeypatch.setattr(type(HOST), name, watched(getattr(type(HOST), name)))
    with threadpool_limits(2, "blas"):
        call()
        assert counts() == {2}
    return seen


def chain(n):
    return np.eye(n, k=1) + np.eye(n, k=-1)


K = 3 * np.eye(50) - chain(50)
HOPPING = np.random.default_rng(0).standard_normal((50, 50)) / 7
LEVEL = np.full((50, 50), 1 / 50)
SMALL_CALLS = {
    "assess": lambda: qme_xp.assess(1, 5 * K, K, -np.eye(50) / 5),
    "certify": lambda: qme_xp.certify(1, 5 * K, 1),
    "roots": lambda: qme_xp.roots(1, 5 * K, K),
    "dsge.solve": lambda: dsge.solve(1, 5 * K, K),
    "leads.solve": lambda: leads.solve(K, HOPPING, 3.0, eta=1e-3),
    "leads.solve on the axis": lambda: leads.solve(K, HOPPING, 3.0),
    "leads.modes": lambda: leads.modes(K, HOPPING, 3.0),
    "qbd.solve": lambda: qbd.solve(0.5 * LEVEL, 0.3 * LEVEL, 0.2 * LEVEL),
    "vibration.modes": lambda: vibration.modes(1, 5 * K, K),
    "vibration.response": lambda: vibration.response(1, 5 * K, K, 1, 0, [0.0, 1.0]),
}


@pytest.mark.parametrize("name", SMALL_CALLS)
def test_every_small_call_keeps_to_one_thread(name, monkeypatch):
    seen = threads_during(SMALL_CALLS[name], monkeypatch)
    assert {count for pools in seen for count in pools.values()} == {1}


def test_large_work_on_the_host_has_one_pool_of_threads(monkeypatch):
    stiffness = 3 * np.eye(256) - chain(256)
    seen = threads_during(lambda: vibration.modes(1, 5 * stiffness, stiffness), monkeypatch)
    bundled = [{file: count for file, count in pools.items() if re.search("(num|sci)py.libs", file)} for pools in seen]
    if len(bundled[0]) < 2:
        pytest.skip("NumPy and SciPy do not each bundle a BLAS")
    assert {tuple(pools[file] for file in sorted(pools)) for pools in bundled} == {(1, 2)}


def test_a_small_call_stays_on_one_thread_when_a_large_one_leaves():
    large = HOST.direct_scope(1000)
    with threadpool_limits(2, "blas"):
        large.__enter__()
        with HOST.threads_for(10):
            large.__exit__(None, None, None)
            assert counts() == {1}
        assert counts() == {2}

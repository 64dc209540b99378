"""Small matrices run on one BLAS thread, and the caller's settings come back."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import qme_xp
from qme_xp import examples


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

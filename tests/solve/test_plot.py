import sys

import numpy as np
import pytest

from qme_xp import examples, plot_history, solve


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_each_solution_is_a_labelled_curve_of_its_history(eager, ax):
    arrays = [eager.put(M) for M in examples.example1(10)]
    solutions = {method: solve(*arrays, method=method, history=True, tol=1e-12) for method in ("da", "bl1")}
    assert plot_history(solutions, ax=ax).get_yscale() == "log"
    for line, (method, solution) in zip(ax.lines, solutions.items(), strict=True):
        assert line.get_label() == method
        np.testing.assert_array_equal(line.get_ydata(), eager.get(solution.history))


def test_a_batch_gives_a_curve_for_each_member(ax):
    solution = solve(1, np.array([2.1, 30])[:, None, None], 1, history=True)
    assert [len(line.get_xdata()) for line in plot_history(solution, ax=ax).lines] == solution.iterations.tolist()


def test_what_is_missing_is_named(monkeypatch):
    with pytest.raises(ValueError, match="history=True"):
        plot_history([solve(1, 3, 1)])
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="extra 'plot'"):
        plot_history(solve(1, 3, 1, history=True))

"""A solve that can be watched."""

import logging
import re

import numpy as np
import pytest

import qme_xp
from qme_xp import SolveError, examples


def test_it_reports_the_structure_the_steps_and_the_bound_and_changes_nothing(lib, capsys):
    problem = examples.example2(40)
    quiet = lib.solve(*problem)
    assert capsys.readouterr() == ("", "")
    loud = lib.solve(*problem, verbose=True)
    printed, report = capsys.readouterr()
    assert printed == ""
    assert "Structure(n = 40, Hermitian, A = C" in report
    assert re.search(rf"Cholesky: CONVERGED, {loud.iterations} steps, \S+ s, error at most \S+e-\d\d", report)
    assert np.array_equal(quiet.X, loud.X)


def test_each_step_and_each_rescue_is_reported_and_a_long_call_is_announced(capsys):
    X = np.kron(np.eye(50), [[0, 1 - 1e-13], [1e-13 - 1, 0]])  # whose gap is too narrow for doubling
    qme_xp.solve(np.eye(100), np.eye(100) - X, -X, verbose=True)
    report = capsys.readouterr().err
    assert re.search(r"step 1,.*step 40,.*NO_GAP.*cannot be interrupted.*Schur: CONVERGED", report, re.DOTALL)


def test_a_band_reports_its_rows_and_not_its_windows(capsys):
    qme_xp.solve_banded(*examples.spring_chain(1000, sparse=True), verbose=True)
    report = capsys.readouterr().err
    assert re.search(r"band: \d+ of 1000 rows.*band: 1000 of 1000 rows.*band: CONVERGED", report, re.DOTALL)
    assert "step 1" not in report


def test_the_logger_hears_the_same_without_verbose(caplog, capsys):
    with caplog.at_level(logging.INFO, "qme_xp"):
        qme_xp.solve(1, np.array([2.5, 2.5, 0.5])[:, None, None], 1, throw=False)
    ends = [(record.strategy, record.settled) for record in caplog.records if hasattr(record, "strategy")]
    assert ends == [("cyclic reduction", 2), ("QZ", 0)]
    assert capsys.readouterr().err == ""


def test_it_is_harmless_under_jit(jax):
    assert jax.jit(lambda b: qme_xp.solve(1, b, 1, verbose=True).X)(-2.5) == pytest.approx(0.5)


def test_a_nan_is_named_by_its_entry(eager):
    B = np.stack([4 * np.eye(3)] * 2)
    B[1, 2, 1] = np.nan
    with pytest.raises(SolveError, match=r"A\[1\] = inf, B\[1, 2, 1\] = nan"):
        eager.solve(np.array([1, np.inf, 1]), B, 1)
    with pytest.raises(SolveError, match=r"B\[2\] = nan"):
        eager.solve(1, np.array([4, 4, np.nan]), 1)

"""Ordered QZ on the host, a member at a time, in double precision whatever the dtype."""

import numpy as np

from qme_backends import HOST

from .._accuracy import ties
from .._accuracy.verifier import Demand, Verdict, examine_by_roots
from .._equation import pencil
from .._equation.problem import Problem, equation, residual_of
from .._equation.results import Status


def by_qz(
    demand: Demand, coefficients: tuple[np.ndarray, ...], verdict: Verdict, wanted: np.ndarray
) -> tuple[Verdict, np.ndarray]:
    """New verdicts for the `wanted` members, and the moduli of their n-th and next root.

    If the demand allows no correction, QZ proposes nothing, and serves only to judge the X at hand.
    """
    X, status, residual = (np.array(field) for field in verdict[:3])
    moduli = np.full((*status.shape, 2), np.nan)
    for member in map(tuple, np.argwhere(wanted)):
        given = [M[member] for M in coefficients]
        problem, n = pencil.balanced(*given), X.shape[-1]
        if pencil.is_singular(*problem.scaled[:3]):
            status[member], moduli[member] = Status.BREAKDOWN, np.inf
        elif (split := pencil.split(problem, X)) is not None:
            split = ties.settled(problem, split, X)
            proposal = problem.to_given(split.solvent()) if demand.corrects else X[member].astype(split.Z.dtype)
            found = examine_by_roots(problem, split, proposal, demand, Status(status[member]))
            status[member] = found.status
            moduli[member] = np.abs(split.roots[n - 1 : n + 1]) * problem.units.roots  # type: ignore[union-attr]
            if found.status == Status.CONVERGED:
                X[member] = found.X
                residual[member] = residual_of(HOST, Problem.unscaled(equation(HOST, *given)), X[member]).given
                if not residual[member] < (demand.tol or np.inf):  # the dtype cannot hold what double precision found
                    status[member] = Status.INACCURATE
    return Verdict(X, status, residual, np.zeros_like(wanted)), moduli

"""The message for each way in which a solve can fail. Each claims only what was established."""

import numpy as np

from .._batch import NONFINITE_INPUT, Cause, Status

_FROM_THE_ITERATION = {
    Status.BREAKDOWN: "the iteration failed, as a matrix that it must invert is singular or its iterates diverged",
    Status.NO_GAP: "the iteration failed to converge, as it does when the gap in the roots is very narrow or absent",
    Status.CRITICAL: (
        "the iteration failed to settle a nearly critical case: it found a solvent, but could not show a gap between "
        "its roots and the others, so it may not be the minimal one"
    ),
    Status.NOT_MINIMAL: "the iteration failed: it found a solvent, but could not show that it is the minimal one",
    Status.INACCURATE: "the iteration failed to reach the accuracy that success promises, or the tol that was asked",
}

_BOUNDARY = "For a lead at eta = 0 use qme_xp.leads.solve, and for a queue qme_xp.qbd.solve"
_FROM_THE_ROOTS = {
    Status.BREAKDOWN: (
        "fewer than n roots are finite, or det(A z² + B z + C) is zero for every z. Look for a redundant equation, "
        "or for an unknown that no equation determines"
    ),
    Status.NO_GAP: (
        "no gap separates the n roots of smallest modulus from the other n beyond rounding, so no solvent is the "
        f"minimal one. qme_xp.roots lists them all. {_BOUNDARY}"
    ),
    Status.CRITICAL: (
        "the case is critical: a multiple root lies on the boundary between the n smallest and the others, so the "
        f"equation does not say which solvent is meant. {_BOUNDARY}"
    ),
    Status.NOT_MINIMAL: "the solvent that was found is not the minimal one: it leaves out a smaller root",
    Status.NO_SOLVENT: (
        "no solvent carries the n roots of smallest modulus: their eigenvectors are dependent, or so nearly that "
        "this precision cannot tell"
    ),
    Status.INACCURATE: (
        "the roots have a gap, but no X was shown to reach the accuracy that success promises, or the tol that was "
        "asked. Use double precision, and a tol that the dtype can reach, or none"
    ),
}

_FROM_THE_REQUEST = {
    Status.MAX_ITER: "the iteration reached max_iter before it converged. Raise max_iter, or use method='auto'",
    Status.NONFINITE_INPUT: NONFINITE_INPUT,
    Status.NO_DUAL: (
        "X was found, but no minimal solvent Y of the dual equation C Y² + B Y + A = 0. Solve without dual=True, "
        "or call solve(C, B, A) for the cause"
    ),
    Status.NO_DECAY: (
        "the solvent does not decay away from the diagonal within max_bandwidth: its band is too wide. Loosen tol, "
        "raise max_bandwidth, or use the dense qme_xp.solve at an n that fits in memory. For a few roots or modes of a "
        "sparse problem of any size, use qme_xp.roots(..., count=) or qme_xp.vibration.modes(..., count=)"
    ),
    Status.WRONG_STRUCTURE: "the coefficients do not have the structure that was assumed",
    Status.NOT_M_MATRIX: "precision='entrywise' is for M-matrix problems only. Use precision='extra' for others",
}


def cause_of_failure(status: Status, detail: str, advice: str, moduli: np.ndarray | None = None) -> Cause:
    """`advice` says what to try where another method might do better. `moduli` are as in `Verdict`, for one member."""

    def advised(meaning: str) -> str:
        return meaning if advice == "" else f"{meaning}. {advice}"

    if status in _FROM_THE_REQUEST:
        return Cause(_FROM_THE_REQUEST[status], detail)
    if moduli is None or np.isnan(moduli).any():
        return Cause(advised(_FROM_THE_ITERATION.get(status, _FROM_THE_ROOTS[status])), detail)
    meaning = _FROM_THE_ROOTS[status]
    if status == Status.BREAKDOWN:
        return Cause(meaning)
    inner, outer = moduli
    is_the_methods_fault = status in (Status.INACCURATE, Status.NOT_MINIMAL)
    return Cause(
        advised(meaning) if is_the_methods_fault else meaning,
        f"the n-th and the next root have moduli {inner:.12g} and {outer:.12g}",
    )

"""The words for each way to fail. They claim only what was established."""

from collections.abc import Mapping

import numpy as np

from .results import Status

QZ_ORDER = 800  # above this QZ takes many minutes, so it starts only when asked for by name

_GENERAL = {
    Status.MAX_ITER: "the iteration reached max_iter before it converged. Raise max_iter, or use method='auto'",
    Status.NONFINITE_INPUT: "the input holds NaN or inf. Check how it was computed, and that it fits the dtype",
    Status.BREAKDOWN: "the iteration failed, as a matrix that it must invert is singular or its iterates diverged",
    Status.NO_GAP: "the iteration failed to converge, as it does when the gap in the roots is very narrow or absent",
    Status.CRITICAL: (
        "the iteration failed to settle a nearly critical case: it found a solvent, but could not show a gap between "
        "its roots and the others, so it may not be the minimal one"
    ),
    Status.NOT_MINIMAL: "the iteration failed: it found a solvent, but could not show that it is the minimal one",
    Status.INACCURATE: "the iteration failed to reach the accuracy that success promises, or the tol that was asked",
    Status.NO_DUAL: (
        "X was found, but no minimal solvent Y of the dual equation C Y² + B Y + A = 0. Solve without dual=True, "
        "or call solve(C, B, A) for the cause"
    ),
    Status.NO_DECAY: (
        "the solvent does not decay away from the diagonal within max_bandwidth: its band is too wide. Loosen tol, "
        "raise max_bandwidth, or use the dense qme_xp.solve at an n that fits in memory"
    ),
    Status.NOT_M_MATRIX: "precision='entrywise' is for M-matrix problems only. Use precision='extra' for others",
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
_FROM_THE_ITERATION = (Status.BREAKDOWN, Status.NO_GAP, Status.CRITICAL, Status.NOT_MINIMAL, Status.INACCURATE)


def explain(
    status: np.ndarray, details: Mapping[Status, str] | None = None, moduli: np.ndarray | None = None, advice: str = ""
) -> str:
    """A line for each kind of failure in `status`, with the members that it concerns.

    `moduli` holds those of the n-th and the next root along its last axis, or NaN where they were not computed.
    `advice` says what to try when an iteration has failed.
    """
    lines = []
    for code in map(Status, np.unique(status[status != Status.CONVERGED]).tolist()):
        flags = status == code
        notes = [details[code]] if details and code in details else []
        pair = np.full(2, np.nan) if moduli is None else moduli[flags][0]
        if np.isnan(pair).any() or code not in _FROM_THE_ROOTS:
            text = _GENERAL.get(code) or _FROM_THE_ROOTS[code]
        else:
            text = _FROM_THE_ROOTS[code]
            if code != Status.BREAKDOWN:
                whose = "in the first, " if flags.sum() > 1 else ""
                notes.append(f"{whose}the n-th and the next root have moduli {pair[0]:.12g} and {pair[1]:.12g}")
        suggestion = f". {advice}" if advice and code in _FROM_THE_ITERATION and _can_help(code, pair) else ""
        found = f" ({'; '.join(notes)})" if notes else ""
        lines.append(f"{code.name}{members(flags)}{found}: {text}{suggestion}.")
    return "\n".join(lines)


def _can_help(code: Status, pair: np.ndarray) -> bool:
    return bool(np.isnan(pair).any()) or code in (Status.INACCURATE, Status.NOT_MINIMAL)


def members(flags: np.ndarray, noun: str = "batch members") -> str:
    """Such as " in 2 of 5 batch members (at 0, 3)"; empty for a single problem."""
    if not flags.ndim:
        return ""
    places = [str(i[0] if len(i) == 1 else tuple(i)) for i in np.argwhere(flags)[:8].tolist()]
    more = ", ..." if flags.sum() > len(places) else ""
    return f" in {flags.sum()} of {flags.size} {noun} (at {', '.join(places)}{more})"

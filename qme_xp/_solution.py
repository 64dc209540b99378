"""What a solve returns or raises, and the words for each way to fail."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array, backend_of


class Status(IntEnum):
    """How the solve of one problem ended."""

    CONVERGED = 0
    MAX_ITER = 1
    NONFINITE_INPUT = 2
    BREAKDOWN = 3
    NO_GAP = 4
    CRITICAL = 5
    NOT_MINIMAL = 6
    NO_SOLVENT = 7
    INACCURATE = 8
    NO_DUAL = 9
    NO_DECAY = 10


_EXPLANATIONS = {
    Status.MAX_ITER: "the iteration reached max_iter before it converged. Raise max_iter, or use method='auto'",
    Status.NONFINITE_INPUT: "the input holds NaN or inf. Check how it was computed, and that it fits the dtype",
    Status.BREAKDOWN: (
        "a matrix that the method must invert is singular, or the iterates diverged. method='auto' gets past that "
        "where it can; if it fails too, check that det(A z² + B z + C) is not zero for every z, as it is when an "
        "equation is redundant"
    ),
    Status.NO_GAP: (
        "no gap separates the n roots of smallest modulus from the other n, so no solvent is the minimal one. "
        "A vibrating system is then underdamped; a lead needs an imaginary part in its energy. If the gap is "
        "merely narrow, use double precision"
    ),
    Status.CRITICAL: (
        "the case is critical: a solvent was found, but no gap separates its largest root from the smallest of "
        "the others, so it cannot be shown to be the minimal one. throw=False returns it; for a queue, "
        "qme_xp.qbd.solve shifts the double root away"
    ),
    Status.NOT_MINIMAL: (
        "the solvent that was found is not the minimal one: a root that it leaves out is no larger than one of "
        "its own. If method='auto' reports this, no solvent carries the n smallest roots; otherwise use that method"
    ),
    Status.NO_SOLVENT: (
        "no solvent carries the n roots of smallest modulus: their eigenvectors are dependent, or so nearly that "
        "this precision cannot tell. Check the model, and use double precision"
    ),
    Status.INACCURATE: (
        "the iteration stopped, but its result is not accurate enough. Use method='auto', which repairs lost "
        "digits, and a tol that the dtype can reach, or none"
    ),
    Status.NO_DUAL: (
        "X was found, but no minimal solvent Y of the dual equation C Y² + B Y + A = 0. Solve without dual=True, "
        "or call solve(C, B, A) for the cause"
    ),
    Status.NO_DECAY: (
        "the solvent does not decay away from the diagonal within max_bandwidth, so it has no sparse form; the "
        "problem is close to critical. Loosen tol, raise max_bandwidth, or use the dense qme_xp.solve at an n "
        "that fits in memory"
    ),
}


class Solution(NamedTuple):
    """The result of a solve. It is immutable and a JAX pytree, and its scalars have the batch shape.

    Attributes
    ----------
    X : array
        The minimal solvent, ``(..., n, n)``.
    Y : array or None
        The minimal solvent of the dual equation, if it was asked for.
    status : integer array
        A `Status` for each member.
    success : boolean array
        Whether the status is ``CONVERGED``: the residual of X is small, and X is minimal.
    iterations : integer array
        Steps of the method, without those of any refinement or restart.
    residual : array
        ``‖A X² + B X + C‖ / (‖X‖ (‖A‖ ‖X‖ + ‖B‖) + ‖C‖)`` in the ∞-norm.
    history : array or None
        The residual after each step, along the last axis, padded with NaN.
    """

    X: Array
    Y: Array | None
    status: Array
    success: Array
    iterations: Array
    residual: Array
    history: Array | None

    def __repr__(self) -> str:
        be = backend_of(self.status)
        shape = f"X: {getattr(self.X, 'shape', self.X)} {getattr(self.X, 'dtype', '')}".rstrip()
        if not hasattr(self.status, "__bool__") or not be.can_read(self.status):
            return f"Solution({shape})"
        status, steps, residual = (be.to_host(x) for x in (self.status, self.iterations, self.residual))
        if status.ndim == 0:
            return f"Solution({Status(int(status)).name}, {shape}, iterations={steps}, residual={residual:.1e})"
        counts = ", ".join(f"{np.sum(status == code)} {Status(code).name}" for code in np.unique(status).tolist())
        worst = f"iterations≤{steps.max(initial=0)}, residual≤{np.fmax.reduce(residual, None, initial=0):.1e}"
        return f"Solution({counts}, {shape}, {worst})"


class SolveError(np.linalg.LinAlgError):
    """A solve failed. `solution` holds the last iterates, and the results of the members that succeeded."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)


def explain(status: np.ndarray, details: Mapping[Status, str] | None = None) -> str:
    """A line for each kind of failure in `status`, with the members that it concerns."""
    lines = []
    for code in map(Status, np.unique(status[status != Status.CONVERGED]).tolist()):
        where = ""
        if status.ndim:
            members = [str(i[0] if len(i) == 1 else tuple(i)) for i in np.argwhere(status == code)[:8].tolist()]
            count = int(np.sum(status == code))
            more = ", ..." if count > len(members) else ""
            where = f" in {count} of {status.size} batch members (at {', '.join(members)}{more})"
        detail = f" ({details[code]})" if details and code in details else ""
        lines.append(f"{code.name}{where}{detail}: {_EXPLANATIONS[code]}.")
    return "\n".join(lines)

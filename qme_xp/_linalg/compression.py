"""Notice when matrices that are squared again and again have lost their rank, and factor them.

Only the largest eigenvalues survive the squaring. A Gaussian sketch M Ω = Q R shows how many: |Rⱼⱼ| is about the
norm of what the first j columns of Q leave of M. Each squaring squares that too, so a sketch that fails tells when
the next one will succeed.
"""

import math

import numpy as np

from qme_backends import Array, Backend

from .. import _crossovers as crossovers
from .arrays import adjoint
from .dtypes import epsilon
from .matrix import LowRank
from .probes import noise

_FIRST_LOOK = 3  # the step before which only an exact low rank could show
_NARROW_WIDTH = 24  # a sketch this wide costs next to nothing, so the first look takes it
_SLOW_SHRINKING = 0.4  # while the powers shrink by less than this in a step, at least five steps remain
_NEARLY_DONE = 1e-3  # powers this small vanish within three steps, which a sketch cannot repay
_PROMISING = 0.01  # singular values that have fallen this far reach eps within three squarings
_ROUNDING = 32  # eps below which a singular value is rounding
_EDGE = 8  # the last diagonal entries of R, whose largest stands for all that the sketch misses
_STACKED_EDGE = 3  # the same, in the narrow sketches of small matrices
_SAMPLE = 8  # members of a stack, whose sketches cost little beside a step
_SPARE_COLUMNS = 4  # kept beyond the numerical rank, as a random sketch needs a few more
_GRAIN = 16  # ranks are multiples of this, so that new values seldom mean a new compilation


def is_worth_compressing(shape: tuple[int, ...]) -> bool:
    """Whether steps on a stack of this shape cost enough to repay the sketches."""
    order = min(shape[-2:])
    return order >= crossovers.COMPRESSION_MIN_ORDER or (
        order >= crossovers.STACKED_COMPRESSION_MIN_ORDER
        and math.prod(shape) >= crossovers.STACKED_COMPRESSION_MIN_ENTRIES
    )


def _sample(be: Backend, M: Array) -> Array:
    """A few members, evenly spaced. While they have their rank, the stack needs no sketch."""
    members = be.xp.reshape(M, (-1, *M.shape[-2:]))
    return members[:: max(1, members.shape[0] // _SAMPLE), ...]


class RankCompression:
    """The search for low-rank factors during one iteration. It reads values, so it is for uncompiled work only."""

    def __init__(self, be: Backend) -> None:
        self.be = be
        self.steps = 0
        self.size = math.inf
        self.next_look = _FIRST_LOOK
        self.is_expected = False  # whether an earlier sketch predicted a low rank at the next look

    @classmethod
    def if_possible(cls, be: Backend, M: Array) -> "RankCompression | None":
        """For a loop that may be compiled or not, and whose matrices have the shape of M."""
        return cls(be) if is_worth_compressing(tuple(M.shape)) and be.can_read(M) else None

    def factors(self, size: float, first: Array, second: Array) -> tuple[LowRank, LowRank] | None:
        """Call this after each step, with the product of the two powers' norms. None while they have their rank."""
        is_slow = size > _SLOW_SHRINKING * self.size
        self.steps += 1
        self.size = size
        is_due = self.steps >= self.next_look and is_worth_compressing(tuple(first.shape))
        could_repay = size > _NEARLY_DONE and (is_slow or self.is_expected)
        if not (is_due and could_repay):
            return None
        of_first = self._compress(first)
        if of_first is None:
            return None
        of_second = of_first if second is first else self._compress(second)
        if of_second is None:
            return None
        return of_first, of_second

    def _compress(self, M: Array) -> LowRank | None:
        be = self.be
        eps = epsilon(be, M)
        n = M.shape[-1]
        # Where the singular values should have fallen below eps, what is left is the rounding of the steps.
        floor = eps ** (2 / 3) if self.is_expected else _ROUNDING * eps
        widths = [_NARROW_WIDTH] if self.steps <= _FIRST_LOOK else [n // 4, n // 2]
        edge = _EDGE
        if n < crossovers.COMPRESSION_MIN_ORDER:
            widths = [n // 2]
            edge = _STACKED_EDGE
            _, levels = self._sketch(_sample(be, M), n // 2)
            missed = float(levels[-edge:].max())
            if missed > floor:
                self._postpone(missed, eps)
                return None
        for width in widths:
            Q, levels = self._sketch(M, width)
            missed = float(levels[-edge:].max())
            if missed <= floor:
                last = int(np.flatnonzero(levels > max(2 * missed, eps)).max(initial=0))
                basis = Q[..., : min(width, _GRAIN * math.ceil((last + _SPARE_COLUMNS) / _GRAIN))]
                return LowRank(basis, be.matmul(adjoint(be, basis), M))
            if missed < _PROMISING:
                break
        self._postpone(missed, eps)
        return None

    def _sketch(self, M: Array, width: int) -> tuple[Array, np.ndarray]:
        """Q, and the diagonal of R relative to its largest entry, for the member in which it falls most slowly."""
        be = self.be
        Q, R = be.xp.linalg.qr(be.matmul(M, noise(be, M, width)))
        sizes = np.abs(be.to_host(be.xp.linalg.diagonal(R))).reshape(-1, width)
        levels = np.nan_to_num(sizes / sizes.max(axis=1, keepdims=True))
        return Q, levels.max(axis=0)

    def _postpone(self, missed: float, eps: float) -> None:
        self.is_expected = missed < _PROMISING
        # With nothing predicted, the looks thin out, so that they stay a small share of the steps.
        squarings = math.ceil(math.log2(math.log(eps) / math.log(missed))) if self.is_expected else self.steps // 3
        self.next_look = self.steps + max(1, squarings)

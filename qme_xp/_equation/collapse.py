"""Notice when matrices that are squared again and again have lost their rank, and factor them.

Only the roots next to the gap survive the squaring. A Gaussian sketch M Ω = Q R shows how many: |Rⱼⱼ| is about the
norm of what the first j columns of Q leave of M. Each squaring squares that too, so a sketch that fails tells when
the next one will succeed.
"""

import math

import numpy as np

from qme_backends import Array, Backend

from .matrix import Thin, epsilon, noise

MIN_ORDER = 96  # below this a step costs little more than its calls
_NARROW = 24  # a sketch this wide costs next to nothing
_SLOW = 0.4  # while the powers shrink by less than this in a step, at least five steps remain


class Collapse:
    """The watcher of one iteration. It reads values, so it is for eager work only."""

    def __init__(self, be: Backend) -> None:
        self.be, self.steps, self.size, self.due, self.expected = be, 0, math.inf, 3, False

    def factors(self, size: float, *matrices: Array) -> list[Thin] | None:
        """Call this after each step, with the product of the norms of the two powers."""
        n, slow = matrices[0].shape[-1], size > max(_SLOW * self.size, 1e-3)
        self.steps, self.size = self.steps + 1, size
        if n < MIN_ORDER or self.steps < self.due or not (slow or (self.expected and size > 1e-3)):
            return None
        found: list[Thin] = []
        for M in matrices:
            thin = found[0] if found and M is matrices[0] else self._compress(M, n)
            if thin is None:
                return None
            found.append(thin)
        return found

    def _compress(self, M: Array, n: int) -> Thin | None:
        be, eps = self.be, epsilon(self.be, M)
        # Where the singular values should have fallen below eps, what is left is the rounding of the steps.
        floor = eps ** (2 / 3) if self.expected else 32 * eps
        for width in (_NARROW,) if self.steps < 4 else (n // 4, n // 2):
            Q, R = be.qr(be.matmul(M, noise(be, M, width)))
            sizes = np.abs(be.to_host(be.xp.linalg.diagonal(R))).reshape(-1, width)
            levels = np.nan_to_num(sizes / sizes.max(axis=1, keepdims=True)).max(axis=0)
            level = float(levels[-8:].max())
            if level <= floor:
                rank = min(width, 4 + int(np.flatnonzero(levels > max(2 * level, eps)).max(initial=0)))
                return Thin(Q[..., :rank], be.matmul(be.adjoint(Q[..., :rank]), M))
            if level < 0.01:
                break
        self.expected = level < 0.01
        squarings = math.ceil(math.log2(math.log(eps) / math.log(level))) if self.expected else self.steps // 3
        self.due = self.steps + max(1, squarings)
        return None

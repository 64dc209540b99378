"""Check the blocks of a quasi-birth-death chain, and put discrete and continuous time in one form."""

from collections.abc import Mapping
from typing import Any

from qme_backends import Array, Backend

from ._entries import first_flagged, quote
from ._inputs import as_numbers, prepare, require_finite, require_real
from ._matrix import diagonal, each, epsilon, scalars


class Chain:
    """The blocks `down`, `local` and `up`, and `local0` if it was given, as those of a generator.

    Discrete time has I taken off its local blocks. Their diagonals are rebuilt from the other entries, so that
    the rows sum to zero without the caller's rounding.
    """

    def __init__(self, blocks: Mapping[str, Any]) -> None:
        require_real({name: as_numbers(name, block) for name, block in blocks.items()})
        operands = prepare(blocks)
        be = self.be = operands.be
        given = dict(zip(blocks, operands.dense(), strict=True))
        require_finite(be, given)
        self.down, self.up = given["down"], given["up"]
        self._readable = be.can_read(*given.values())
        with be.scope():
            self.identity = be.eye(self.up.shape[-1], self.up.dtype)
            self.valid = scalars(be, self.up, True, be.xp.bool)
            self.discrete = self._is_discrete(given["local"])
            self.local = self._generator("local", given["local"], {"down": self.down, "up": self.up})
            if "local0" in given:
                self.local0 = self._generator("local0", given["local0"], {"up": self.up})

    def forbid(self, broken: Array, rule: str, name: str, values: Array) -> None:
        """Raise for the first `broken` entry. Traced code cannot, so there the member is marked as not valid."""
        if not self._readable:
            self.valid = self.valid & ~self.be.xp.any(broken, axis=tuple(range(self.valid.ndim, broken.ndim)))
        elif (index := first_flagged(self.be, broken)) is not None:
            raise ValueError(f"{rule}, but {quote(name, values, index)}")

    def balance(self, generator: Array, name: str) -> Array:
        """The stationary row vector, of shape (..., 1, n), of a generator that must have one closed class."""
        be, xp = self.be, self.be.xp
        # Dividing by the rates gives the jump chain, whose balance is not spoiled by phases of different speeds.
        rates = -diagonal(be, generator)[..., None]
        rates = xp.where(rates > 0, rates, 1.0)
        uniform = xp.ones_like(rates) / rates.shape[-2]
        weights = xp.maximum(be.factor((generator / rates).mT - uniform)(-uniform), 0.0)
        heaviest = be.arange(rates.shape[-2])[:, None] == xp.argmax(weights, axis=-2, keepdims=True)
        stranded = xp.sum(xp.astype(~_can_reach(be, generator, heaviest), rates.dtype), axis=(-2, -1))
        rule = f"{name} must have one closed class of phases (solve separate classes one by one)"
        self.forbid(stranded > 0, rule, "the number of phases cut off from the others", stranded)
        weights = weights / rates
        return (weights / xp.sum(weights, axis=-2, keepdims=True)).mT

    def _is_discrete(self, local: Array) -> Array:
        xp = self.be.xp
        sums, allowance = self._row_sums([self.down, local, self.up])
        zero, one = (xp.all(xp.abs(sums - target) <= allowance, axis=-1) for target in (0, 1))
        return ~zero & (one | xp.all(diagonal(self.be, local) >= 0, axis=-1))

    def _row_sums(self, blocks: list[Array]) -> tuple[Array, Array]:
        xp = self.be.xp
        sizes = sum(xp.sum(xp.abs(M), axis=-1) for M in blocks)
        return sum(xp.sum(M, axis=-1) for M in blocks), epsilon(self.be, self.up) ** (2 / 3) * sizes

    def _generator(self, name: str, local: Array, others: dict[str, Array]) -> Array:
        xp, outside = self.be.xp, self.identity == 0
        sums, allowance = self._row_sums([local, *others.values()])
        noise = -(epsilon(self.be, local) ** (1 / 3)) * allowance[..., None]
        rule = "rates and probabilities must not be negative"
        for other, M in others.items():
            self.forbid(noise > M, rule, other, M)
        self.forbid((local < noise) & (outside | each(self.discrete)), rule, name, local)

        total = " + ".join([name, *others])
        rule = f"the rows of {total} must all sum to 1 (discrete time) or all to 0 (continuous time)"
        self.forbid(xp.abs(sums - xp.astype(self.discrete, sums.dtype)[..., None]) > allowance, rule, "row sum", sums)
        moves = xp.where(outside, local, 0.0)
        return moves - self.identity * sum(xp.sum(M, axis=-1, keepdims=True) for M in (moves, *others.values()))


def _can_reach(be: Backend, generator: Array, targets: Array) -> Array:
    """The column of flags for the phases from which one of the `targets` can be reached."""
    xp = be.xp
    edges = xp.astype(generator > 0, generator.dtype)

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        wider = state[0] | (be.matmul(edges, xp.astype(state[0], edges.dtype)) > 0)
        return wider, xp.any(wider != state[0])

    return be.while_loop(lambda state: state[1], widen, (targets, xp.any(targets)))[0]

"""Check the caller's blocks, and turn them into rates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from qme_backends import Array

from .._batch import Call, Chunk, Fallback
from .._linalg import diagonal, each, epsilon, eye, off_diagonal, row_sums, without
from ._chain import Chain
from ._validity import Validity

_SUM_DIGITS = 2 / 3  # the share of its digits to which a row must sum right, as typed rates do
_SUM_ROUNDINGS = 4  # a rate of killing below this many roundings of its row's sum is none


class _RowSums(NamedTuple):
    sums: Array
    sizes: Array  # of the moduli


class Reader:
    """The blocks of one chunk of a batch. It knows their backend, and whether time is discrete."""

    def __init__(self, call: Call, boundary: Mapping[str, Any], fallback: Fallback, chunk: Chunk) -> None:
        be = call.be
        self.be = be
        self.call = call
        self.chunk = chunk
        self.given = dict(zip(call.values, call.matrices(chunk), strict=True))
        self.boundary = dict(boundary)  # each block becomes a dense stack once it has been read
        self._eps = epsilon(be, self.given["up"])
        self.validity = Validity(be, chunk, fallback)
        self._repeating = self._row_sums([self.given[name] for name in ("down", "local", "up")])
        self.is_discrete = self._is_discrete()

    def chain(self, *, killing: bool = False) -> Chain:
        be = self.be
        down = self.rates("down", self.given["down"])
        up = self.rates("up", self.given["up"])
        moves = self.moves("local", self.given["local"])
        blocks = {"local": self.given["local"], "down": down, "up": up}
        if killing:
            return Chain(down, moves, up, self._slack(blocks))
        self.require_sums(blocks)
        return Chain(down, moves, up, slack=be.xp.zeros_like(up[..., :1]))

    def rates(self, name: str, M: Array) -> Array:
        """M, once it is known to have no negative entry beyond rounding."""
        return self._nonnegative(name, M, M < 0)

    def moves(self, name: str, local: Array) -> Array:
        """The rates in a local block. In discrete time its diagonal is a probability too."""
        be = self.be
        is_counted = (eye(be, local.shape[-1], local.dtype) == 0) | each(self.is_discrete)
        return off_diagonal(be, self._nonnegative(name, local, (local < 0) & is_counted))

    def require_sums(self, blocks: Mapping[str, Array]) -> None:
        """The `blocks` are all the moves from one level."""
        rows = self._row_sums(list(blocks.values()))
        is_right = self.be.xp.abs(self._shortfall(rows)) <= self._allowance(rows)
        rule = f"{_rule_of_sums(blocks)}, unless qbd.solve is given killing=True"
        self.validity.forbid(~(is_right & self.be.xp.isfinite(rows.sizes)), rule, "row sum", rows.sums)

    def _slack(self, blocks: Mapping[str, Array]) -> Array:
        rows = self._row_sums(list(blocks.values()))
        slack = self._shortfall(rows)
        is_right = slack >= -self._allowance(rows)
        rule = f"{_rule_of_sums(blocks)}, or with killing to less"
        self.validity.forbid(~(is_right & self.be.xp.isfinite(rows.sizes)), rule, "row sum", rows.sums)
        return without(self.be, slack, slack <= _SUM_ROUNDINGS * self._eps * rows.sizes)[..., None]

    def _nonnegative(self, name: str, M: Array, is_negative: Array) -> Array:
        be = self.be
        if self.validity.is_eager and not bool(be.xp.any(is_negative)):
            return M
        rounding = self._eps * each(be.xp.max(self._repeating.sizes, axis=-1))
        self.validity.forbid(is_negative & (M < -rounding), "rates and probabilities must not be negative", name, M)
        return without(be, M, is_negative)

    def _is_discrete(self) -> Array:
        """Where the rows sum to neither 0 nor 1, as with killing, the signs on the diagonal tell."""
        xp = self.be.xp
        rows = self._repeating
        sum_to_zero = xp.all(xp.abs(rows.sums) <= self._allowance(rows), axis=-1)
        sum_to_one = xp.all(xp.abs(rows.sums - 1) <= self._allowance(rows), axis=-1)
        has_no_negative = xp.all(diagonal(self.be, self.given["local"]) >= 0, axis=-1)
        return ~sum_to_zero & (sum_to_one | has_no_negative)

    def _row_sums(self, blocks: list[Array]) -> _RowSums:
        be = self.be
        return _RowSums(
            sums=sum(row_sums(be, M) for M in blocks),
            sizes=sum(row_sums(be, be.xp.abs(M)) for M in blocks),
        )

    def _shortfall(self, rows: _RowSums) -> Array:
        return self.be.xp.where(self.is_discrete[..., None], 1 - rows.sums, -rows.sums)

    def _allowance(self, rows: _RowSums) -> Array:
        return self._eps**_SUM_DIGITS * rows.sizes


def _rule_of_sums(blocks: Mapping[str, Array]) -> str:
    return f"the rows of {' + '.join(blocks)} must all sum to 1 (discrete time) or all to 0 (continuous time)"

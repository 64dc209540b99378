"""Quasi-birth-death queues, in discrete or continuous time.

`down`, `local` and `up` hold the probabilities or rates of a move to the level below, within the level, and to
the level above. Their rows sum to 1 in discrete time and to 0 in continuous time, which is how the two are told
apart. They are real, in any form that `qme_xp.solve` takes. Under `jax.jit`, where nothing can be raised, an
invalid chain gives NaN.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from qme_backends import Array, Backend, backend_of

from ._api import arguments
from ._fields import boundary as _boundary
from ._fields.chain import Chain
from ._fields.passage import find_drift, passage
from ._linalg.scalars import each, unboxed

__all__ = ["Matrices", "Stationary", "solve", "stationary"]

_PRECISIONS = ("standard", "entrywise")


class Matrices(NamedTuple):
    """The fundamental matrices of a chain.

    Attributes
    ----------
    G : array
        The phase in which the level below is first reached. Its rows sum to 1 unless the drift is positive.
    R : array
        The rate matrix: each level's stationary vector is the previous one's times R.
    U : array
        ``local + up G``: the chain watched on one level until it goes below it.
    drift : array
        The mean up rate less the mean down rate. The queue is stable if this is negative. Of several closed
        classes of phases, it is the largest.
    iterations : integer array
        Doubling steps.
    """

    G: Array
    R: Array
    U: Array
    drift: Array
    iterations: Array


class Stationary(NamedTuple):
    """The stationary distribution of a stable queue.

    Attributes
    ----------
    pi0 : array
        The probabilities of the phases at level 0.
    R : array
        The rate matrix.
    mean_level : array
        The expected level.
    """

    pi0: Array
    R: Array
    mean_level: Array

    def _levels(self) -> tuple[Array, ...]:
        """The vectors of the levels up to the first one from which each is the previous one times R."""
        return (self.pi0,)

    def level(self, k: int) -> Array:
        """The probabilities of the phases at level k."""
        be, levels, k = backend_of(self.R), self._levels(), arguments.whole_number("k", k, 0)
        with be.scope():
            if k < len(levels):
                return 1 * levels[k]
            row, power, k = levels[-1][..., None, :], self.R, k - len(levels) + 1
            while k > power.shape[-1]:
                row = be.matmul(row, power) if k % 2 else row
                k, power = k // 2, be.matmul(power, power)
            for _ in range(k):
                row = be.matmul(row, power)
            return row[..., 0, :]

    def tail(self, k: int) -> Array:
        """The probability of a level of k or more. It is a sum of positive terms, so a tiny one keeps its digits."""
        be, levels, k = backend_of(self.R), self._levels(), arguments.whole_number("k", k, 0)
        with be.scope():
            beyond = self.level(max(k, len(levels) - 1)) * _power_sums(be, self.R, 0)[0][..., 0]
            return unboxed(sum(be.row_sums(row) for row in (*levels[k:-1], beyond)))

    def moment(self, p: int) -> Array:
        """The expected p-th power of the level."""
        p = arguments.whole_number("p", p, 0)
        return _moment(backend_of(self.R), self._levels(), self.R, p)


class _WithBoundary(Stationary):
    """A `Stationary` whose boundary levels ride along beside its three fields."""

    @classmethod
    def _unflatten(cls, _: None, arrays: tuple[Any, ...]) -> "_WithBoundary":
        result = cls(*arrays[:3])
        vars(result)["_upper"] = arrays[3:]
        return result

    def _flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, *self._levels()[1:]), None

    def _levels(self) -> tuple[Array, ...]:
        return self.pi0, *vars(self)["_upper"]

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Stationary is immutable")

    def __repr__(self) -> str:
        return repr(Stationary(*self))


def solve(down: Any, local: Any, up: Any, *, killing: bool = False, precision: str = "standard") -> Matrices:
    """G, R, U and the drift of a chain that is positive recurrent, null recurrent or transient.

    Parameters
    ----------
    killing : bool
        Whether rows may sum to less. G is then the transform of the passage time, or the chance to survive it.
    precision : {"standard", "entrywise"}
        ``"entrywise"`` gets every probability, however small, to high relative accuracy.

    Raises
    ------
    ValueError
        For negative rates, rows that do not sum right, or a level that the chain cannot leave.

    Examples
    --------
    >>> solve(down=2, local=-3, up=1).R
    array([[0.5]])
    """
    killing, precision = arguments.flag("killing", killing), arguments.choice("precision", precision, _PRECISIONS)
    chain = Chain({"down": down, "local": local, "up": up}, {}, killing=killing)
    be, xp = chain.be, chain.be.xp
    with be.scope():
        drift = find_drift(chain, general := killing or precision == "entrywise")
        G, R, U, iterations = passage(chain, drift, general)
        if not chain.readable or bool(xp.any(chain.discrete)):
            U = xp.where(each(chain.discrete), chain.given["local"] + be.matmul(chain.up, G), U)
        G, R, U = (M if chain.readable else xp.where(each(chain.valid), M, math.nan) for M in (G, R, U))
        return Matrices(G, R, U, be.select(chain.valid, drift.drift, math.nan), iterations)


def stationary(
    down: Any,
    local: Any,
    up: Any,
    local0: Any = None,
    *,
    boundary: Sequence[tuple[Any, Any, Any]] | None = None,
    precision: str = "standard",
) -> Stationary:
    """The stationary distribution, given either `local0` or a `boundary`.

    Parameters
    ----------
    local0 : matrix
        The local block of level 0, which is otherwise like the rest but has no move down.
    boundary : sequence of (local, up, down)
        Entry k holds the local block of level k, its moves up to level k + 1, and the moves from there down to
        level k. The levels may have any numbers of phases. The repeating levels follow.
    precision : {"standard", "entrywise"}
        As for `solve`. With ``"entrywise"`` the law keeps its digits far into the tail.

    Raises
    ------
    ValueError
        As `solve` does, and if the queue is not stable or its stationary distribution is not unique.

    Examples
    --------
    >>> float(stationary(down=2, local=-3, up=1, local0=-1).mean_level)
    1.0
    """
    precision = arguments.choice("precision", precision, _PRECISIONS)
    if (local0 is None) == (boundary is None):
        raise TypeError("give either local0, or the lowest levels as boundary=[(local, up, down), ...]")
    blocks = {"down": down, "local": local, "up": up} | ({} if local0 is None else {"local0": local0})
    named = {} if boundary is None else _boundary.named_blocks(boundary)
    chain = Chain(blocks, named)
    be, xp = chain.be, chain.be.xp
    with be.scope():
        levels = _boundary.levels(chain, named)
        drift = find_drift(chain, precision == "entrywise")
        rule = "the queue is unstable and has no stationary distribution: its drift must be negative beyond rounding"
        chain.forbid(drift.drift >= -drift.noise, rule, "drift", drift.drift)
        G, R, _, _ = passage(chain, drift, precision == "entrywise")
        rows = _boundary.weights(chain, levels, G)[: None if named else 1]
        total = _moment(be, rows, R, 0)[..., None]
        rows = tuple(xp.where(chain.valid[..., None], row / total, math.nan) for row in rows)
        fields = rows[0], xp.where(each(chain.valid), R, math.nan), _moment(be, rows, R, 1)
    if not named:
        return Stationary(*fields)
    be.register(_WithBoundary)
    return _WithBoundary._unflatten(None, (*fields, *rows[1:]))


def _moment(be: Backend, levels: tuple[Array, ...], R: Array, p: int) -> Array:
    with be.scope():
        depth, sums = len(levels) - 1, _power_sums(be, R, p)
        beyond = sum(float(math.comb(p, q) * depth ** (p - q)) * column for q, column in enumerate(sums))
        below = sum(float(k**p) * be.row_sums(row) for k, row in enumerate(levels[:-1]))
        return unboxed(below + be.row_sums(levels[-1] * beyond[..., 0]))  # type: ignore[index]


def _power_sums(be: Backend, R: Array, p: int) -> list[Array]:
    """The columns s_q = Σⱼ j^q Rʲ 1 for q up to p. Shifting j gives (I − R) s_q = R Σᵢ C(q, i) sᵢ over i < q."""
    solve = be.factor(be.eye(R.shape[-1], R.dtype) - R)
    sums = [solve(be.xp.ones_like(R[..., :1]))]
    for q in range(1, p + 1):
        sums.append(solve(be.matmul(R, sum(float(math.comb(q, i)) * column for i, column in enumerate(sums)))))
    return sums

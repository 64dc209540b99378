"""Check the blocks of a quasi-birth-death chain, and put discrete and continuous time in one form."""

from collections.abc import Mapping
from typing import Any

from qme_backends import Array, Backend

from .._api.inputs import as_numbers, backend_for, prepare, require_finite, require_real
from .._linalg.conditions import first_flagged, quote
from .._linalg.dtypes import epsilon
from .._linalg.m_matrix import differentiable_inverse
from .._linalg.matrix import diagonal, off_diagonal, stacked_like
from .._linalg.patterns import pattern_product
from .._linalg.probes import probes
from .._linalg.scalars import each, scalars


class Chain:
    """The blocks `down`, `local` and `up`, as those of a generator.

    Discrete time has I taken off its local blocks. Their diagonals are rebuilt from the other entries, so that
    the rows sum to zero without the caller's rounding. With `killing` they sum to minus the column `slack`.
    """

    def __init__(self, blocks: Mapping[str, Any], others: Mapping[str, Any], *, killing: bool = False) -> None:
        """`others` are the boundary's blocks, which have a say in the backend."""
        values = {name: as_numbers(name, block) for name, block in {**blocks, **others}.items()}
        require_real(values)
        operands = prepare(blocks, backend_for({name: values[name] for name in blocks}, others))
        be = self.be = operands.be
        self.given = given = dict(zip(blocks, operands.dense(), strict=True))
        require_finite(be, given)
        self.readable = be.can_read(*given.values(), *others.values())
        with be.scope():
            self.identity = be.eye(given["up"].shape[-1], given["up"].dtype)
            self.valid = scalars(be, given["up"], True, be.xp.bool)
            self.discrete = self._is_discrete([given[name] for name in ("down", "local", "up")])
            self.down, self.up = (self.rates(name, given[name]) for name in ("down", "up"))
            self.local, self.slack = self.generator(
                "local", given["local"], {"down": self.down, "up": self.up}, killing
            )

    def forbid(self, broken: Array, rule: str, name: str, values: Array) -> None:
        """Raise for the first `broken` entry. Traced code cannot, so there the member is marked as not valid."""
        if not self.readable:
            self.valid = self.valid & ~self.be.xp.any(broken, axis=tuple(range(self.valid.ndim, broken.ndim)))
        elif (index := first_flagged(self.be, broken)) is not None:
            raise ValueError(f"{rule}, but {quote(name, self.be.detach(values), index)}")

    def rates(self, name: str, M: Array, counted: Array = True) -> Array:
        """M, once it is known to have no negative entry among those `counted`, beyond rounding."""
        be, xp = self.be, self.be.xp
        if self.readable and not bool(xp.any((M < 0) & counted)):
            return M
        sizes = sum(be.row_sums(xp.abs(block)) for block in self.given.values())
        noise = epsilon(be, M) * each(be.largest(sizes))
        self.forbid((-noise > M) & counted, "rates and probabilities must not be negative", name, M)
        return without(be, M, (M < 0) & counted)

    def generator(
        self, name: str, local: Array, others: Mapping[str, Array], killing: bool = False
    ) -> tuple[Array, Array]:
        """The local block of a level with these `others`, and the column of its rates of killing."""
        be, xp, identity = self.be, self.be.xp, self.be.eye(local.shape[-1], local.dtype)
        sums, allowance = self._row_sums([local, *others.values()])
        moves = off_diagonal(be, self.rates(name, local, (identity == 0) | each(self.discrete)))
        slack = xp.astype(self.discrete, sums.dtype)[..., None] - sums
        rule = (
            f"the rows of {' + '.join([name, *others])} must all sum to 1 (discrete time) or all to 0 (continuous time)"
        )
        if killing:
            self.forbid(slack < -allowance, f"{rule}, or with killing to less", "row sum", sums)
            slack = without(be, slack, slack <= 4 * epsilon(be, local) ** (1 / 3) * allowance)[..., None]
        else:
            self.forbid(xp.abs(slack) > allowance, f"{rule}, unless qbd.solve is given killing=True", "row sum", sums)
            slack = xp.zeros_like(slack)[..., None]
        return moves - identity * (slack + sum(be.row_sums(M)[..., None] for M in (moves, *others.values()))), slack

    def _is_discrete(self, blocks: list[Array]) -> Array:
        xp = self.be.xp
        sums, allowance = self._row_sums(blocks)
        zero, one = (xp.all(xp.abs(sums - target) <= allowance, axis=-1) for target in (0, 1))
        return ~zero & (one | xp.all(diagonal(self.be, blocks[1]) >= 0, axis=-1))

    def _row_sums(self, blocks: list[Array]) -> tuple[Array, Array]:
        be = self.be
        sizes = sum(be.row_sums(be.xp.abs(M)) for M in blocks)
        return sum(be.row_sums(M) for M in blocks), epsilon(be, blocks[0]) ** (2 / 3) * sizes


def without(be: Backend, M: Array, rounding: Array) -> Array:
    """M with zeros where it holds only rounding. Those entries keep their derivatives."""
    return M - be.detach(be.xp.where(rounding, M, 0.0))


def balance(be: Backend, generator: Array) -> tuple[Array, Array, Array]:
    """A stationary row vector, its condition number, and whether there is one closed class.

    Only then is the vector of any use. The condition is about the number of jumps that it takes to mix.
    """
    xp = be.xp
    # Dividing by the rates gives the jump chain, whose balance is not spoiled by phases of different speeds.
    rates = -diagonal(be, generator)[..., None]
    rates = xp.where(rates > 0, rates, 1.0)
    uniform = xp.ones_like(rates) / rates.shape[-2]
    solve = be.factor((generator / rates).mT - uniform)
    weights, mixing = solve(-uniform), be.norm(solve(stacked_like(be, probes(be, generator), generator)))
    weights = without(be, weights, weights < 0)
    heaviest = be.arange(rates.shape[-2])[:, None] == xp.argmax(weights, axis=-2, keepdims=True)
    edges = generator > 0

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        wider = state[0] | pattern_product(be, edges, state[0])
        return wider, xp.any(wider != state[0]) & ~xp.all(wider)

    leads_there = be.while_loop(lambda state: state[1], widen, (heaviest, xp.any(heaviest)))[0]
    weights = weights / rates
    total = xp.sum(weights, axis=-2, keepdims=True)
    # A slow phase magnifies the error of its share of the jumps.
    return (weights / total).mT, mixing * be.norm_inf(1 / (rates * total)), xp.all(leads_there, axis=(-2, -1))


def closed_classes(be: Backend, generator: Array) -> Array:
    """The column that flags the first phase of each closed class."""
    xp, n = be.xp, generator.shape[-1]
    reach = (generator > 0) | (be.eye(n, generator.dtype) > 0)
    for _ in range((n - 1).bit_length()):
        reach = pattern_product(be, reach, reach)
    earlier = be.arange(n)[:, None] > be.arange(n)
    return ~xp.any(reach & (~reach.mT | earlier), axis=-1, keepdims=True)


def cycles(be: Backend, generator: Array, marks: Array) -> Array:
    """Row i is the stationary vector of the class of a marked phase i, with no subtraction.

    `marks` flags one phase of each closed class. The row is the time spent in each phase until the return to i.
    """
    xp, moves = be.xp, off_diagonal(be, generator)
    returns = be.matmul(moves, xp.astype(marks, moves.dtype))
    returns = xp.where(be.row_sums(moves)[..., None] > 0, returns, 1.0)
    times = differentiable_inverse(be, xp.where(marks.mT, 0.0, moves), xp.ones_like(returns), returns)
    return times / be.row_sums(times)[..., None]

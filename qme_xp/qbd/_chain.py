"""The repeating levels of a chain, in one form for discrete and continuous time."""

from typing import NamedTuple

from qme_backends import Array, Backend

from .._linalg import dense, differentiable_inverse, norm_inf, off_diagonal, power_of_two, row_sums, smaller
from ._validity import Validity


class Chain(NamedTuple):
    """Nonnegative rates. The diagonal of the local block follows from them, so it carries no rounding of its own."""

    down: Array
    moves: Array  # from one phase to another within a level
    up: Array
    slack: Array  # the column of the rates of killing

    def local(self, be: Backend) -> Array:
        """The local block of the generator."""
        return generator(be, self.moves, self.slack + totals(be, self.down) + totals(be, self.up))

    def time_unit(self, be: Backend) -> Array:
        """The power of two that multiplies slow rates up to about one, where no check takes them for underflow."""
        fastest = norm_inf(be, self.down + self.moves + self.up)
        return 1 / power_of_two(be, smaller(be, fastest, 1.0))

    def made_harmless(self, validity: Validity) -> "Chain":
        """With a stable queue in place of each member that has failed."""
        if validity.is_eager:
            return self
        return Chain(
            down=validity.harmless(self.down, 2.0),
            moves=off_diagonal(validity.be, validity.harmless(self.moves)),
            up=validity.harmless(self.up),
            slack=validity.harmless(self.slack, 0.0),
        )


def totals(be: Backend, M: Array) -> Array:
    """The column M 1."""
    return row_sums(be, M)[..., None]


def generator(be: Backend, moves: Array, exits: Array) -> Array:
    """The matrix that has `moves` off its diagonal, and whose rows sum to minus the column `exits`."""
    return moves - dense(be, exits + totals(be, moves))


def times_before_exit(be: Backend, moves: Array, exits: Array) -> Array:
    """The inverse of minus that generator, with no subtraction: the time spent in each phase, from each phase."""
    return differentiable_inverse(be, moves, be.xp.ones_like(exits), exits)

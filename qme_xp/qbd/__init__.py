"""Quasi-birth-death queues, in discrete or continuous time.

`down`, `local` and `up` hold the probabilities or rates of a move to the level below, within the level, and to
the level above. Their rows sum to 1 in discrete time and to 0 in continuous time, which is how the two are told
apart. They are real, in any form that `qme_xp.solve` takes. Under `jax.jit`, where nothing can be raised, an
invalid chain gives NaN, and has no ``success``.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

from qme_backends import Array, backend_of, result_class

from .._batch import FALLBACKS, FallbackName, arguments, public
from ._batch import read_chains
from ._boundary import named_blocks
from ._law import Stationary, law_of
from ._law import _WithBoundary as _WithBoundary  # pickles look for it here
from ._matrices import RESULTS, find_matrices
from ._solver import LAW_RESULTS, read_law

__all__ = ["Matrices", "Stationary", "solve", "stationary"]

_Precision = Literal["standard", "entrywise"]


@result_class
class Matrices(NamedTuple):
    """The fundamental matrices of a chain.

    Attributes
    ----------
    G : array
        The phase in which the level below is first reached. Its rows sum to 1 unless the drift is positive.
    R : array
        The rate matrix: each level's stationary vector is the previous one's times R.
    U : array
        ``local + up G``: the chain censored to one level until it goes below it.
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

    @property
    def success(self) -> Array:
        """Whether each chain was solved. Only traced code returns one that was not."""
        return ~backend_of(self.drift).xp.isnan(self.drift)


@public
def solve(
    down: Any,
    local: Any,
    up: Any,
    *,
    killing: bool = False,
    precision: _Precision = "standard",
    fallback: FallbackName = "device",
) -> Matrices:
    """G, R, U and the drift of a chain that is positive recurrent, null recurrent or transient.

    Parameters
    ----------
    down, local, up : scalar, (n,) or (..., n, n)
        The rates or probabilities of a move to the level below, within the level, and to the level above.
    killing : bool
        Whether rows may sum to less. G is then the transform of the passage time, or the chance to survive it.
    precision : {"standard", "entrywise"}
        ``"entrywise"`` gets every probability, however small, to high relative accuracy.
    fallback : {"device", "host"}
        With ``"host"``, traced code hands the chains that it has not solved to the eager solver, and compiles
        sooner. Without `killing`, those include all that are not stable. An eager call ignores it.

    Returns
    -------
    Matrices

    Raises
    ------
    ValueError
        For negative rates, rows that do not sum right, or a level that the chain cannot leave.
    qme_xp.SolveError
        If a result fails its check.

    Examples
    --------
    >>> solve(down=2, local=-3, up=1).R
    array([[0.5]])
    """
    killing = arguments.flag("killing", killing)
    precision = arguments.choice("precision", precision, get_args(_Precision))
    fallback = arguments.choice("fallback", fallback, FALLBACKS)
    chains = read_chains({"down": down, "local": local, "up": up}, boundary={}, fallback=fallback)
    return Matrices(*chains.each(partial(find_matrices, killing=killing, precision=precision), results=RESULTS))


@public
def stationary(
    down: Any,
    local: Any,
    up: Any,
    local0: Any = None,
    *,
    boundary: Sequence[tuple[Any, Any, Any]] | None = None,
    precision: _Precision = "standard",
    fallback: FallbackName = "device",
) -> Stationary:
    """The stationary distribution, given either `local0` or a `boundary`.

    Parameters
    ----------
    down, local, up : scalar, (n,) or (..., n, n)
        The rates or probabilities of a move to the level below, within the level, and to the level above.
    local0 : matrix
        The local block of level 0, which is otherwise like the rest but has no move down.
    boundary : sequence of (local, up, down)
        Entry k holds the local block of level k, its moves up to level k + 1, and the moves from there down to
        level k. The levels may have any numbers of phases. The repeating levels follow.
    precision : {"standard", "entrywise"}
        With either, the probabilities keep their digits far into the tail. With ``"entrywise"`` the tiniest entries of
        R do too, which can take longer.
    fallback : {"device", "host"}
        With ``"host"``, traced code hands the queues that it has not solved to the eager solver, and its
        derivatives compile sooner. An eager call ignores it.

    Returns
    -------
    Stationary

    Raises
    ------
    ValueError
        As `solve` does, and if the queue is not stable or its stationary distribution is not unique.
    qme_xp.SolveError
        If the law fails its check.

    Examples
    --------
    >>> float(stationary(down=2, local=-3, up=1, local0=-1).mean_level)
    1.0
    """
    precision = arguments.choice("precision", precision, get_args(_Precision))
    if (local0 is None) == (boundary is None):
        raise TypeError("give either local0, or the lowest levels as boundary=[(local, up, down), ...]")
    blocks = {"down": down, "local": local, "up": up}
    if boundary is None:
        blocks["local0"] = local0
    lowest = {} if boundary is None else named_blocks(boundary)
    chains = read_chains(blocks, lowest, arguments.choice("fallback", fallback, FALLBACKS))
    series, mean_level = chains.each(partial(read_law, precision=precision), results=LAW_RESULTS)
    return law_of(chains.call.be, series, mean_level)

"""The stationary law as the caller gets it: a tuple of three fields, beside which the rest rides along."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from qme_backends import Array, Backend, backend_of, result_class

from .._batch import Cause, SolveError, Status, arguments, harmless_unless, nan_unless, public, report, succeeded
from .._linalg import eye, row_sums, unboxed
from . import _series
from ._check import judge_bare_sums
from ._series import Series

_BARE = Cause(
    "R alone does not give this law's tails and moments to the promised accuracy. Use the result of qbd.stationary "
    "itself, which carries more than its three fields"
)


class Stationary(NamedTuple):
    """The stationary distribution of a stable queue.

    The result of `stationary` carries its boundary levels beside these fields. `_replace`, pickles and JAX's
    transformations keep them. A law that is built from the three fields has none: its level k is ``pi0 Rᵏ``.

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

    @property
    def success(self) -> Array:
        """Whether each queue was solved. Only traced code returns one that was not."""
        return ~backend_of(self.mean_level).xp.isnan(self.mean_level)

    def level(self, k: int) -> Array:
        """The probabilities of the phases at level k.

        Parameters
        ----------
        k : int
            The level, from 0.

        Returns
        -------
        array
            The probabilities, along the last axis.
        """
        return _evaluate(self, _series.level, arguments.whole_number("k", k, 0), rests_on_sums=False)

    def tail(self, k: int) -> Array:
        """The probability of a level of k or more. It is a sum of positive terms, so a tiny one keeps its digits.

        Parameters
        ----------
        k : int
            The level, from 0.

        Returns
        -------
        array
            The probability, for each member.
        """
        return _evaluate(self, _series.tail, arguments.whole_number("k", k, 0), rests_on_sums=True)

    def moment(self, p: int) -> Array:
        """The expected p-th power of the level.

        Parameters
        ----------
        p : int
            The power, from 0.

        Returns
        -------
        array
            The moment, for each member.
        """
        return _evaluate(self, _series.moment, arguments.whole_number("p", p, 0), rests_on_sums=True)

    def _upper_levels(self) -> tuple[Array, ...]:
        """The vectors from level 1 to the first one from which each is the previous one times R."""
        return ()

    def _known_sums(self) -> Array | None:
        """(I − R)⁻¹, if it was found from the rates, which determine it better than R does."""
        return None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, tuple):
            return NotImplemented
        mine = (*self, *self._upper_levels())
        theirs = (*other, *other._upper_levels()) if isinstance(other, Stationary) else other
        return len(self) == len(other) and len(mine) == len(theirs) and all(map(_are_equal, mine, theirs))

    def __ne__(self, other: object) -> bool:
        return not self == other


@result_class
class _WithSums(Stationary):
    """A law with (I − R)⁻¹ beside its fields. Pickles name the keys of its `__dict__`."""

    def _known_sums(self) -> Array | None:
        return vars(self).get("_sums")

    def _replace(self, **changes: Any) -> Self:  # type: ignore[misc, override]
        law = type(self)(*Stationary(*self)._replace(**changes))
        vars(law).update(vars(self))
        if law.R is not self.R:
            vars(law)["_sums"] = None
        return law

    __replace__ = _replace  # for `copy.replace`

    def _flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self._known_sums(), *self._upper_levels()), None

    @classmethod
    def _unflatten(cls, static: None, arrays: tuple[Any, ...]) -> Self:
        pi0, R, mean_level, sums, *upper = arrays
        law = cls(pi0, R, mean_level)
        vars(law).update(_sums=sums, _upper=tuple(upper))
        return law

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Stationary is immutable")

    def __repr__(self) -> str:
        return repr(Stationary(*self))


@result_class
class _WithBoundary(_WithSums):
    """A law with its boundary levels as well."""

    def _upper_levels(self) -> tuple[Array, ...]:
        if "_upper" not in vars(self):
            raise ValueError("this law was rebuilt from its three fields, which lose its boundary; use its _replace")
        return vars(self)["_upper"]


def law_of(be: Backend, series: Series, mean_level: Array) -> Stationary:
    pi0, *upper = (*series.lower, series.last)
    kind = _WithBoundary if len(upper) > 0 else _WithSums
    return kind._unflatten(None, (pi0, series.R, unboxed(mean_level), series.sums, *upper))


@public
def _evaluate(law: Stationary, formula: Callable[[Backend, Series, int], Array], k: int, rests_on_sums: bool) -> Array:
    be = backend_of(law.R)
    *lower, last = (law.pi0, *law._upper_levels())
    with be.scope():
        is_sound = be.xp.isfinite(row_sums(be, last))  # a traced solve that has failed leaves NaN
        is_eager = be.can_read(last, law.R)

        def harmless(M: Array) -> Array:
            return M if is_eager else harmless_unless(be, is_sound, M, 0.0)

        R = harmless(law.R)
        sums = law._known_sums()
        if sums is None:
            sums = be.inv(eye(be, R.shape[-1], R.dtype) - R)
            if rests_on_sums:
                is_sound = _checked(be, law, judge_bare_sums(be, R, sums), is_sound, is_eager=is_eager)
        value = formula(be, Series(tuple(lower), harmless(last), R, harmless(sums)), k)
        return unboxed(value if is_eager else nan_unless(be, is_sound, value))


def _checked(be: Backend, law: Stationary, status: Array, is_sound: Array, *, is_eager: bool) -> Array:
    """The members that are still sound. In an eager call, a new failure raises."""
    if is_eager and bool(be.xp.any(is_sound & ~succeeded(status))):
        raise SolveError(report(be.to_host(status), Status, lambda code, first: _BARE, "laws"), law)
    return is_sound & succeeded(status)


def _are_equal(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if getattr(first, "shape", ()) != getattr(second, "shape", ()):
        return False
    agree = first == second
    return agree if isinstance(agree, bool) else bool(backend_of(agree).xp.all(agree))

"""What `solve` returns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from qme_backends import Array, backend_of, result_class

from .._batch import Result, arguments, describe, public, tally
from . import _moments


class Verdict(IntEnum):
    """Whether a model has exactly one stable solution."""

    DETERMINATE = 0
    INDETERMINATE = 1
    NO_STABLE_SOLUTION = 2
    RANK_FAILURE = 3
    UNDECIDED = 4


@result_class
@dataclass(frozen=True, repr=False, eq=False)
class Model(Result):
    """The solution ``y = P y₋ + Q e``. P and Q are NaN unless the model is determinate.

    Attributes
    ----------
    P : (..., n, n) array
        The response to the variables of the period before.
    Q : (..., n, k) array, or None without `shock`
        The response to the shocks.
    verdict : integer array
        A `Verdict` for each member.
    stable : integer array
        How many of the 2n roots lie within the threshold, of which n are needed; −1 if they were not counted.
    success : boolean array
        Whether the verdict is ``DETERMINATE``.
    """

    P: Array
    Q: Array | None
    verdict: Array
    stable: Array
    success: Array

    @public
    def covariance(self, shocks: Any = None) -> Array:
        """The unconditional covariance of y, of shape (..., n, n), with a relative error below ``4 √eps`` in norm.

        A root within 1e-6 of the unit circle is a unit root. A variable that the shocks reach through one has the
        variance ``inf``, and NaN for its covariances. Traced or differentiated code gives NaN for that whole draw, as
        for one that is not determinate.

        Parameters
        ----------
        shocks : scalar, (k,) or (..., k, k), optional
            The covariance of e, or its diagonal. By default I.

        Returns
        -------
        (..., n, n) array
        """
        be = backend_of(self.P)
        with be.scope():
            return _moments.covariance(be, self.P, self._columns("covariance"), self.success, shocks)

    @public
    def impulse(self, periods: int) -> Array:
        """The responses to a unit of each shock, of shape (..., periods, n, k): entry t is Pᵗ Q.

        Where `shock` was a vector, the last axis is left out, as it is in Q.

        Parameters
        ----------
        periods : int
            How many periods, from that of the shock.

        Returns
        -------
        (..., periods, n, k) array
        """
        periods = arguments.whole_number("periods", periods)
        be = backend_of(self.P)
        with be.scope():
            Q = self._columns("impulse")
            responses = _moments.impulse(be, self.P, Q, self.success, periods)
            return responses if Q is self.Q else responses[..., 0]

    def _columns(self, user: str) -> Array:
        if self.Q is None:
            raise ValueError(f"{user} needs the shocks' impact; pass shock to dsge.solve")
        return self.Q[..., None] if self.Q.ndim < self.P.ndim else self.Q

    def __repr__(self) -> str:
        return f"Model({tally(self.verdict, Verdict)}{describe('P', self.P)}, {describe('Q', self.Q)})"

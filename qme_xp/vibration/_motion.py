"""A free motion of M x'' + D x' + K x = 0 in closed form, on the host."""

from typing import NamedTuple

import numpy as np

from .._linalg import dot, linsolve
from ._exponential import propagate


class Samples(NamedTuple):
    """A column for each time."""

    x: np.ndarray
    speed: np.ndarray  # a bound on |x'|, with no cancellation between the modes


class Motion(NamedTuple):
    """x(t) = Re Σⱼ modesⱼ weightsⱼ exp(ratesⱼ t) + U exp(Z t) w: single modes, and a real part that stays coupled."""

    rates: np.ndarray
    modes: np.ndarray
    weights: np.ndarray
    U: np.ndarray
    Z: np.ndarray
    w: np.ndarray
    rigid: int  # how many of the first columns of U are null vectors of K

    def sample(self, times: np.ndarray) -> Samples:
        """At times t ≥ 0."""
        singles = self.weights[:, None] * np.exp(self.rates[:, None] * times)
        coupled = propagate(self.Z, self.w, times)
        x = (dot(self.modes, singles)).real + dot(self.U, coupled)
        speed = dot(np.abs(self.modes * self.rates), np.abs(singles)) + dot(
            np.abs(self.U), np.abs(dot(self.Z, coupled))
        )
        return Samples(x, speed)

    def transform(self, s: complex) -> tuple[np.ndarray, np.ndarray]:
        """Laplace's transform at s, as its rigid part and the rest."""
        terms = dot(self.modes, self.weights / (s - self.rates))
        conjugates = dot(self.modes, self.weights / (np.conj(s) - self.rates))
        coupled = linsolve(s * np.eye(len(self.Z)) - self.Z, self.w)
        rigid = dot(self.U[:, : self.rigid], coupled[: self.rigid])
        rest = (terms + conjugates.conj()) / 2 + dot(self.U[:, self.rigid :], coupled[self.rigid :])
        return rigid, rest

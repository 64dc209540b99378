"""A lead's blocks, its equation at an energy, and what is found for it."""

from typing import NamedTuple

from qme_backends import Array, Backend

from .._batch import Status
from .._linalg import adjoint, each, full


class Coefficients(NamedTuple):
    """Of V T² + B T + C = 0."""

    V: Array
    B: Array
    C: Array


class Layers(NamedTuple):
    """The Hamiltonian and the overlap within a layer, and from it to the next. All are complex."""

    H0: Array
    H1: Array
    S0: Array
    S1: Array

    def at(self, be: Backend, energies: Array) -> Coefficients:
        z = each(energies)
        return Coefficients(
            V=self.H1 - z * self.S1,
            B=self.H0 - z * self.S0,
            C=adjoint(be, self.H1) - z * adjoint(be, self.S1),
        )

    def spread(self, be: Backend, batch: tuple[int, ...]) -> "Layers":
        """Views with that batch shape."""
        return Layers(*(be.xp.broadcast_to(M, (*batch, *M.shape[-2:])) for M in self))


class Sweep(NamedTuple):
    """The results at each energy. The matrices of one that has failed may hold anything."""

    T: Array
    g: Array
    sigma: Array
    channels: Array
    status: Array


def unsolved(be: Backend, batch: tuple[int, ...], H0: Array, status: Status) -> Sweep:
    nothing = be.xp.broadcast_to(full(be, (1, 1), 0, H0.dtype), (*batch, *H0.shape[-2:]))
    return Sweep(
        T=nothing,
        g=nothing,
        sigma=nothing,
        channels=full(be, batch, 0, be.xp.int32),
        status=full(be, batch, status.value, be.xp.int32),
    )

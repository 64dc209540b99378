"""A lead's blocks, its equation at an energy, and what is found for it."""

from typing import NamedTuple

from qme_backends import Array, Backend

from .._linalg.scalars import each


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
            C=be.adjoint(self.H1) - z * be.adjoint(self.S1),
        )


class Sweep(NamedTuple):
    """The results at each energy. The matrices of one that has failed may hold anything."""

    T: Array
    g: Array
    sigma: Array
    channels: Array
    status: Array

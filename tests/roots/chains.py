"""Long chains and beams, whose slowest roots are known from closed forms or from their determinants in mpmath."""

import mpmath
import numpy as np
import scipy.sparse

from .structures import beam

CLAMPED = 1.875104068712**2  # the lowest frequency of a cantilever with unit length, stiffness and density
FREE = 4.730040744863**2  # and the lowest flexible one of a free beam


def springs(n: int) -> scipy.sparse.csr_array:
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def sparse_beam(count: int, h: float = 1, EI: float = 1, density: float = 420) -> list[scipy.sparse.csr_array]:
    """The mass and the stiffness of a free beam. By default they hold whole numbers."""
    places = 2 * np.arange(count)[:, None, None] + np.indices((4, 4))[:, None]
    elements = beam(1, h, EI, density)
    return [scipy.sparse.csr_array((np.tile(N.ravel(), count), places.reshape(2, -1))) for N in elements]


def uneven_cantilever(count: int, h: float) -> list[scipy.sparse.csr_array]:
    """Of the same length, with elements that differ by up to a tenth, so that no two are rounded alike."""
    lengths = h * (1 + np.sin(2 * np.pi * 7 * (np.arange(count) + 0.3) / count) / 10)
    places = 2 * np.arange(count)[:, None, None] + np.indices((4, 4))[:, None]
    elements = np.array([beam(1, length, 1, 420) for length in lengths]).swapaxes(0, 1)
    return [scipy.sparse.csr_array((N.ravel(), places.reshape(2, -1)))[2:, 2:] for N in elements]


def cantilever(count: int, **properties: float) -> list[scipy.sparse.csr_array]:
    return [N[2:, 2:] for N in sparse_beam(count, **properties)]


def with_one_heavy_point(n: int, place: int, mass: float, damper: float) -> tuple:
    """Unit masses on springs, with one more mass and a damper to the ground at that place."""
    is_there = np.arange(n) == place
    return 1 + mass * is_there, damper * is_there, springs(n)


@mpmath.workdps(60)
def slowest_beside_a_heavy_point(n: int, place: int, mass: float, damper: float, count: int) -> np.ndarray:
    """The point nearly holds the chains on its two sides, whose frequencies start the search. They must differ."""
    sides = (place, n - 1 - place)

    def determinant(z):
        angle = mpmath.acos(1 + z * z / 2)
        pulls = sum(mpmath.sin(k * angle) / mpmath.sin((k + 1) * angle) for k in sides)
        poles = mpmath.fprod(mpmath.sin((k + 1) * angle) / mpmath.sin(angle) for k in sides)
        return ((1 + mpmath.mpf(mass)) * z * z + damper * z + 2 - pulls) * poles / (mass + damper)

    rates = np.sort([2 * np.sin(j * np.pi / (2 * k + 2)) for k in sides for j in range(1, k + 1)])[: count // 2 + 1]
    own = np.roots([1 + mass, damper, sum(1 / (k + 1) for k in sides)])
    starts = [*own[np.abs(own) < rates[-1]], *(1j * rates), *(-1j * rates)]
    found = [mpmath.findroot(determinant, (mpmath.mpc(z), mpmath.mpc(z) * (1 + 1e-9)), verify=False) for z in starts]
    return np.array(sorted(map(complex, found), key=abs))

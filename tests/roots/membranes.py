"""Square membranes with proportional damping, whose roots are known in closed form."""

from typing import NamedTuple

import numpy as np
import scipy.sparse


class Membrane(NamedTuple):
    coefficients: tuple[scipy.sparse.csr_array, ...]  # M, D and K
    roots: np.ndarray  # by ascending modulus


def membrane(side: int, of_mass: float, of_stiffness: float, *, is_free: bool = False) -> Membrane:
    """Unit masses on a grid, with D = `of_mass` M + `of_stiffness` K."""
    diagonal = np.full(side, 2.0)
    angles = np.pi * np.arange(1, side + 1) / (side + 1)
    if is_free:
        diagonal[[0, -1]] = 1
        angles = np.pi * np.arange(side) / side
    line = scipy.sparse.diags_array([-np.ones(side - 1), diagonal, -np.ones(side - 1)], offsets=[-1, 0, 1])
    K = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
    M = scipy.sparse.eye_array(side**2, format="csr")

    stiffnesses = np.add.outer(*[4 * np.sin(angles / 2) ** 2] * 2).ravel()
    half_dampings = (of_mass + of_stiffness * stiffnesses) / 2
    fast = -half_dampings - np.sqrt(half_dampings**2 - stiffnesses + 0j)
    roots = np.r_[fast, stiffnesses / np.where(fast == 0, 1, fast)]
    return Membrane((M, of_mass * M + of_stiffness * K, K), roots[np.argsort(np.abs(roots))])

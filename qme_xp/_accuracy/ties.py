"""Settle a narrow gap between simple roots that QZ's own rounding could have opened, closed or reversed.

The error of a simple root z with vectors x and y is yᴴ (M − z N) x / yᴴ N x, up to its square over the distance to
the next root. With an exact residual, that gives the roots of the stored coefficients. The other roots are not
corrected, so they must be fenced off by two circles that rounding cannot carry a root across.
"""

import numpy as np

from qme_backends import HOST

from .._equation import pencil
from .._equation.matrix import epsilon
from .._equation.problem import Problem
from .exact import exact_product, exact_terms

_NEAR = 1e-2  # roots within this share of the boundary's modulus are corrected
_MOST = 16


def settled(problem: Problem, split: pencil.Split, data: np.ndarray) -> pencil.Split:
    """`split`, or one that is ordered by the corrected roots if those show a gap."""
    roots, n = split.roots, len(split.roots) // 2
    moduli = np.abs(roots)
    near = np.flatnonzero(np.abs(moduli / moduli[n] - 1) < _NEAR)
    least = pencil.NARROW * epsilon(HOST, data) * moduli[n]
    if split.margin or n - 1 not in near or len(near) > _MOST or moduli[n] - moduli[n - 1] <= least:
        return split
    fences = (
        max(moduli[near[0]] / 2, (moduli[near[0]] * (moduli[near[0] - 1] if near[0] else 0)) ** 0.5),
        min(moduli[near[-1]] * 2, (moduli[near[-1]] * np.append(moduli, np.inf)[near[-1] + 1]) ** 0.5),
    )
    if not all(
        pencil.clearance(HOST, problem.scaled[:3], roots, r, pencil.NEAREST)[0] > 4 * pencil.EPS for r in fences
    ):
        return split
    M, N = (part.astype(complex) for part in pencil.companion(*problem.scaled[:3]))
    for k in near:
        left, _, right = np.linalg.svd(M - roots[k] * N)
        x, y = right[-1:].conj().T, left[:, -1].conj()
        terms = [(M, x), *((N, -part) for part in exact_terms(HOST, x, roots[k].reshape(1, 1)))]
        change = (y @ exact_product(HOST, 0 * x, terms) / (y @ N @ x)).item()
        distance = min(np.abs(np.delete(roots, k) - roots[k]).min(), _NEAR * moduli[n])
        if not abs(change) < distance / 32:
            return split
        moduli[k], least = abs(roots[k] + change), max(least, 16 * abs(change) ** 2 / distance)
    inner, outer = np.sort(moduli)[n - 1 : n + 1]
    ordered = pencil.split(problem, data, roots[moduli <= inner]) if outer - inner > least else None
    return split if ordered is None else ordered._replace(margin=pencil.EPS)

"""Units for a banded equation as a whole.

Sinkhorn's iteration would take n² sweeps to carry a change of units along a chain. Here the unknowns' units come
from one least-squares problem in the logarithms instead: each pair of entries mᵢⱼ and mⱼᵢ should have one size.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._linalg import Sparse, row_indices, sparse_row_sums, times_powers
from .band import Band

_TAME = 2.0**6  # entries within this factor of their row's diagonal need no units for the unknowns
_DRIFT = 2  # bits between neighbours' units that are left, as a lopsided chain would pile them up without end
_WEAK = 2.0**-20  # the weight of a link that goes one way, and the least weight of any
_ANCHOR = 2.0**-44  # the pull of each unit towards one, which makes the least-squares problem definite


class ScaledBand(NamedTuple):
    """The coefficients r M c, whose solvent is c⁻¹ X c for diagonal r and c."""

    band: Band
    exponents: np.ndarray | None  # of c, to base two; None if c = I
    levels: np.ndarray  # r c is two to the power of minus these

    def to_given(self, X: Sparse) -> Sparse:
        if self.exponents is None:
            return X
        return times_powers(X, self.exponents, -self.exponents)


def scale_band(band: Band) -> ScaledBand:
    sizes = _sizes(band)
    exponents = _unit_exponents(sizes)
    columns = np.zeros(band.order, int) if exponents is None else exponents
    # Each row of |A| γ + |B| + |C| / γ comes to sum to about one.
    _, levels = np.frexp(sparse_row_sums(times_powers(sizes, -columns, columns)))
    A, B, C = (times_powers(M, -columns - levels, columns) for M in band.coefficients)
    return ScaledBand(band._replace(A=A, B=B, C=C), exponents, levels)


def _sizes(band: Band) -> Sparse:
    """|A| γ + |B| + |C| / γ, where γ is the size of the roots that the diagonals suggest."""
    a, b, c = (np.abs(M.diagonal()).astype(float) for M in band.coefficients)
    gammas = c / np.maximum(b, np.sqrt(a) * np.sqrt(c))
    gammas = gammas[(gammas > 0) & np.isfinite(gammas)]
    gamma = np.median(gammas) if len(gammas) > 0 else 1.0
    A, B, C = (abs(M).astype(float) for M in band.coefficients)
    return A * gamma + B + C / gamma


def _unit_exponents(sizes: Sparse) -> np.ndarray | None:
    """The s that makes the entries mᵢⱼ 2^(sⱼ − sᵢ) tame, as far as any does; None if they are tame already."""
    pivots = sizes.diagonal()
    pivots = np.where(pivots > 0, pivots, sparse_row_sums(sizes))
    rows = row_indices(sizes)
    columns = sizes.indices
    relative = sizes.data / pivots[rows]
    if not relative.max(initial=0) > _TAME:
        return None

    # Each link asks for sᵢ − sⱼ = `wanted`: to equal its opposite, or to be of size one if that is as good as absent.
    opposite = sizes[columns, rows] / pivots[columns]
    strength = np.sqrt(relative) * np.sqrt(opposite)  # which no change of units alters
    is_paired = strength > _WEAK
    wanted = np.log2(relative / np.where(is_paired, strength, 1.0))
    counts = (rows != columns) & (is_paired | (relative > 1))
    weights = np.clip(strength, _WEAK, 1.0)[counts]
    exponents = _fit_differences(sizes.shape[0], rows[counts], columns[counts], wanted[counts], weights)

    steps = np.diff(exponents, prepend=exponents[0])
    exponents = np.cumsum(np.where(np.abs(steps) > _DRIFT, np.round(steps), 0)).astype(int)
    tamed = np.ldexp(relative, exponents[columns] - exponents[rows])
    return exponents if tamed.max() < relative.max() / 2 else None


def _fit_differences(
    n: int, rows: np.ndarray, columns: np.ndarray, wanted: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The s that minimises Σ weight · (s[row] − s[column] − wanted)²."""
    links = scipy.sparse.coo_array((weights, (rows, columns)), (n, n)).tocsc()
    links = links + links.T
    laplacian = scipy.sparse.diags_array(links.sum(axis=1) + _ANCHOR) - links
    pulls = weights * wanted
    right = np.bincount(rows, pulls, n) - np.bincount(columns, pulls, n)
    return scipy.sparse.linalg.spsolve(laplacian.tocsc(), right, permc_spec="NATURAL")

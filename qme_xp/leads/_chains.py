"""A lead whose hopping is a multiple of the identity, as on a square lattice: each level of H0 is a chain of its own.

The change of basis is unitary, and its rounding moves H0 by some δ ≈ √n eps ‖H0‖. A chain with the hopping t changes
by at most δ / √(η |t|), at a band edge. So the basis is tried only where η keeps that well below √eps.
"""

from qme_backends import Array, Backend

from .._batch import succeeded
from .._linalg import adjoint, each, epsilon, eye, norm_inf
from .._solve import solve_equation
from .._solvent import Options
from ._check import Chains, judge_chains
from ._layers import Layers, Sweep

_MARGIN = 16  # the square of "well below"


def by_chains(be: Backend, layers: Layers, energies: Array) -> Sweep | None:
    """For constant blocks in an orthogonal basis. None if a lead does not come apart, or if any energy fails."""
    xp = be.xp
    H0 = layers.H0
    if not _comes_apart(be, layers, energies):
        return None
    t = layers.H1[..., 0, 0]
    levels, U = xp.linalg.eigh(H0)
    levels = xp.astype(levels, H0.dtype)
    B = (levels - energies[..., None])[..., None, None]
    A = t[..., None, None, None] * xp.ones_like(B)
    solution, _ = solve_equation(be, Options(), A, B, xp.conj(A))
    if not bool(xp.all(solution.success)):
        return None

    roots = solution.X[..., 0, 0]
    T = be.matmul(U * roots[..., None, :], adjoint(be, U))
    status = judge_chains(be, H0, t, energies, Chains(U, levels, roots), T)
    if not bool(xp.all(succeeded(status))):
        return None
    return Sweep(T, g=T * each(1 / xp.conj(t)), sigma=T * each(t), channels=xp.zeros_like(status), status=status)


def _comes_apart(be: Backend, layers: Layers, energies: Array) -> bool:
    xp = be.xp
    H0 = layers.H0
    H1 = layers.H1
    n = H0.shape[-1]
    if n == 1:
        return False
    t = H1[..., 0, 0]
    is_separable = xp.all(each(t) * eye(be, n, H1.dtype) == H1) & xp.all(adjoint(be, H0) == H0)
    hides_rounding = xp.imag(energies) * xp.abs(t) > _MARGIN * n * epsilon(be, H0) * norm_inf(be, H0) ** 2
    return bool(is_separable & xp.all(hides_rounding))

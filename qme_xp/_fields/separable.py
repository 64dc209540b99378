"""A lead whose hopping is a multiple of the identity, as on a square lattice: each level of H0 is a chain of its own.

The change of basis is unitary, and its rounding moves H0 by some δ ≈ √n eps ‖H0‖. A chain with the hopping t changes
by at most δ / √(η |t|), at a band edge. So the basis is used only where η keeps that well below √eps.
"""

from collections.abc import Callable

from qme_backends import Array, Backend

from .._equation.results import Solution
from .._linalg.dtypes import epsilon


def by_chains(be: Backend, solve: Callable[..., Solution], H0: Array, H1: Array, z: Array, eta: float) -> Array | None:
    """The transfer matrices for the complex energies z, one for each; None if the lead does not come apart."""
    xp, n, t = be.xp, H0.shape[-1], H1[0, 0]
    if n == 1 or not all(be.can_read(M) and be.detach(M) is M for M in (H0, H1, z)):
        return None
    separable = xp.all(t * be.eye(n, H1.dtype) == H1) & xp.all(be.adjoint(H0) == H0)
    if not bool(separable & (eta * xp.abs(t) > 16 * n * epsilon(be, H0) * be.norm_inf(H0) ** 2)):
        return None
    levels, U = be.eigh(H0)
    chains = solve(t, (xp.astype(levels, z.dtype) - z[..., None])[..., None, None], xp.conj(t), throw=False)
    return be.matmul(U * chains.X[..., 0].mT, be.adjoint(U)) if bool(xp.all(chains.success)) else None

"""A semi-infinite lead in quantum transport: its transfer matrix, surface Green's function and self-energy."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from qme_backends import Array, Backend

from ._api import arguments
from ._api.inputs import as_numbers, backend_for, convert, prepare, require_finite, require_real
from ._api.solve import solve as _solve
from ._engine import Options, working_set
from ._equation.failures import members
from ._equation.results import Result, Solution, SolveError, Status, describe, tally
from ._fields.modes import outgoing
from ._fields.separable import by_chains
from ._linalg import memory
from ._linalg.dtypes import epsilon, is_single, to_complex
from ._linalg.probes import is_hermitian
from ._linalg.scalars import each, first_that_holds, has, unboxed

__all__ = ["Lead", "solve"]

_CAUSES = {
    Status.POLE: "the surface Green's function has a pole there, from a bound state or a flat band. Use an eta > 0",
    Status.NONFINITE_INPUT: "the energy or the Hamiltonian is not finite",
}
_UNRESOLVED = (
    "the outgoing modes could not be told from the incoming ones to this precision. Use double precision, or a "
    "larger eta; or, if eta is near rounding, eta = 0, which chooses them by their velocity"
)


@dataclass(frozen=True, repr=False, eq=False)
class Lead(Result):
    """A lead at each energy. The matrices of a failed energy are NaN.

    Attributes
    ----------
    T : (..., n, n) complex array
        The transfer matrix, from each layer to the next one further into the lead.
    g : (..., n, n) complex array
        The retarded surface Green's function.
    sigma : (..., n, n) complex array
        The self-energy that the lead gives to one more layer in front of it.
    channels : integer array
        The outgoing propagating modes. With eta > 0 every mode decays, and this is zero.
    status, success : arrays
        A `qme_xp.Status` for each energy, and whether it is ``CONVERGED``.
    """

    T: Array
    g: Array
    sigma: Array
    channels: Array
    status: Array
    success: Array

    def __repr__(self) -> str:
        return f"Lead({tally(self.status, Status)}{describe('g', self.g)})"


def solve(H0: Any, H1: Any, energy: Any, *, eta: Any = 0.0, S0: Any = None, S1: Any = None, throw: bool = True) -> Lead:
    """The lead whose layers have the Hamiltonian `H0`, and the hopping `H1` from each to the next.

    With ``z = energy + i eta`` and ``V = H1 − z S1``, T solves ``V T² + (H0 − z S0) T + H1ᴴ − z S1ᴴ = 0``, and
    ``g = (z S0 − H0 − V T)⁻¹`` and ``sigma = V T``. At eta = 0 they are the limits from above, found on the host.
    With eta > 0 the solve stays on the device, and can be traced and differentiated.

    Parameters
    ----------
    H0, H1, S0, S1 : scalar, (n,) or (n, n)
        The overlaps are I and 0 by default. At eta = 0, H0 and S0 must be Hermitian.
    energy : real number or 1-D array
        An array adds a leading axis to the results.
    throw : bool
        Whether an energy that fails raises `qme_xp.SolveError`, whose ``solution`` is the `Lead`.

    Examples
    --------
    >>> lead = solve(0, 1, 1.2)
    >>> lead.g.round(12), int(lead.channels)
    (array([[0.6-0.8j]]), 1)
    """
    throw, orthogonal = arguments.flag("throw", throw), S0 is None and S1 is None
    blocks = {"H0": H0, "H1": H1, "S0": 1 if S0 is None else S0, "S1": 0 if S1 is None else S1}
    blocks = {name: as_numbers(name, value) for name, value in blocks.items()}
    numbers = {"energy": as_numbers("energy", energy), "eta": eta if isinstance(eta, Real) else as_numbers("eta", eta)}
    require_real(numbers)
    shape = tuple(getattr(numbers["energy"], "shape", ()))
    if len(shape) > 1 or 0 in shape or getattr(eta, "ndim", 0) > 0:
        raise ValueError(
            f"energy must be a number or a 1-D array with entries, and eta a number; energy has shape {shape}"
        )
    be = backend_for(blocks, numbers)
    operands = prepare(blocks, be)
    if operands.batch:
        raise ValueError(f"leads.solve takes one lead at a time, but its blocks have batch shape {operands.batch}")
    xp, given = be.xp, dict(zip(blocks, operands.dense(), strict=True))
    require_finite(be, given)
    with be.scope():
        precision = "float32" if is_single(be, given["H0"]) else "float64"
        energy, damping = (convert(be, value, precision) for value in numbers.values())
        known = float(eta) if isinstance(eta, Real) else float(be.detach(damping)) if be.can_read(damping) else 1.0
        if not 0 <= known < math.inf:
            raise ValueError(f"eta must be zero or positive for the retarded Green's function; got {known}")
        H0, H1, S0, S1 = (to_complex(be, M) for M in given.values())
        memory.require_matrices(be, working_set(Options()), (*shape, *H0.shape), 16, "a sweep of energies")
        energies = unboxed(to_complex(be, energy) + 1j * to_complex(be, damping))
        z = each(energies)
        V, B = H1 - z * S1, H0 - z * S0
        if orthogonal and (T := by_chains(be, _solve, H0, H1, energies, known)) is not None:
            status = channels = be.full(shape, 0, xp.int32)
        elif known:
            solution: Solution = _solve(V, B, be.adjoint(H1) - z * be.adjoint(S1), throw=False)
            T, status, channels = solution.X, solution.status, xp.zeros_like(solution.status)
        else:
            T, channels, status = _on_the_axis(be, V, B, H0, S0, S1)
        lead = _completed(be, V, B, T, channels, status, on_the_axis=not known)
    if throw and be.can_read(lead.status, V, B) and (codes := be.to_host(lead.status)).any():
        energies = be.to_host(energy)
        lines = (
            f"{code.name}{members(codes == code, 'energies')}, first at energy {energies[codes == code][0]:.12g}: "
            f"{_CAUSES.get(code, _UNRESOLVED)}."
            for code in map(Status, np.unique(codes[codes != 0]).tolist())
        )
        raise SolveError("\n".join(lines), lead)
    return lead


def _on_the_axis(be: Backend, V: Array, B: Array, H0: Array, S0: Array, S1: Array) -> tuple[Array, Array, Array]:
    if any(be.detach(M) is not M for M in (V, B)):
        raise TypeError("at eta = 0 a lead's modes are chosen on the host, so to trace or differentiate it use eta > 0")
    for name, M in {"H0": H0, "S0": S0}.items():
        if be.can_read(M) and not bool(is_hermitian(be, M)):
            raise ValueError(f"{name} must be Hermitian at eta = 0, where modes are chosen by their velocity")

    def sweep(V: np.ndarray, B: np.ndarray, S0: np.ndarray, S1: np.ndarray) -> tuple[np.ndarray, ...]:
        T, channels = np.full_like(V, math.nan), np.zeros(V.shape[:-2], int)
        status = np.full(V.shape[:-2], int(Status.NONFINITE_INPUT))
        for member in map(tuple, np.argwhere(np.isfinite(B).all(axis=(-2, -1)))):
            T[member], channels[member], status[member] = outgoing(
                V[member], (B[member] + B[member].conj().T) / 2, S0, S1
            )
        return T, channels, status

    counts = be.full(tuple(V.shape[:-2]), 0, be.xp.int32)
    return be.on_host(sweep, (V, counts, counts), V, B, S0, S1)


def _completed(be: Backend, V: Array, B: Array, T: Array, channels: Array, status: Array, *, on_the_axis: bool) -> Lead:
    xp, identity, solved = be.xp, be.eye(T.shape[-1], T.dtype), each(has(status, Status.CONVERGED))
    # A failed energy is replaced by a harmless one, so that its NaN reaches no other's derivative.
    sigma = be.matmul(xp.where(solved, V, 0.0), xp.where(solved, T, 0.0))
    g = be.inv(xp.where(solved, -B - sigma, identity))
    if on_the_axis:
        pole = ~(be.norm_inf(g) * (be.norm_inf(B) + be.norm_inf(sigma)) * epsilon(be, g) < 0.01)
        status = first_that_holds(be, [(pole & has(status, Status.CONVERGED), Status.POLE)], status)
    success = has(status, Status.CONVERGED)
    T, g, sigma = (xp.where(each(success), M, math.nan) for M in (T, g, sigma))
    be.register(Lead)
    return Lead(T, g, sigma, unboxed(channels), unboxed(status), unboxed(success))

"""A semi-infinite lead in quantum transport: its transfer matrix, surface Green's function, self-energy and modes."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qme_backends import Array, result_class

from .._batch import (
    FALLBACKS,
    Cause,
    FallbackName,
    Result,
    SolveError,
    Status,
    arguments,
    as_numbers,
    convert,
    describe,
    has_imaginary_part,
    public,
    succeeded,
    tally,
)
from .._linalg import complex_of, unboxed
from ._arguments import Arguments, read_arguments
from ._channels import find_channels
from ._sweep import sweep

__all__ = ["Lead", "Modes", "modes", "solve"]

_CAUSES = {
    Status.POLE: "the surface Green's function has a pole there, from a bound state or a flat band. Use an eta > 0",
    Status.NONFINITE_INPUT: "the energy or the Hamiltonian is not finite, or a traced energy has Im z < 0",
    Status.INACCURATE: (
        "T and g could not be found to the promised accuracy, as happens very near a pole or the edge of a flat band. "
        'Use double precision, or a larger eta; under jit, fallback="host" may succeed'
    ),
}
_UNRESOLVED = (
    "the outgoing modes could not be told from the incoming ones to this precision. Use double precision, or a "
    "larger eta; or, if eta is near rounding and nothing absorbs, eta = 0, which chooses them by their velocity"
)
_CAUSES_FOR_MODES = {
    Status.POLE: "a flat band lies there, whose modes have every momentum and no velocity. Move the energy off it",
    Status.NONFINITE_INPUT: "the energy or the Hamiltonian is not finite",
    Status.INACCURATE: (
        "the modes could not be found to the promised accuracy, as happens at the very edge of a flat band, or if the "
        "overlap is not positive definite. Move the energy a little"
    ),
}


@result_class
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
    status : integer array
        A `qme_xp.Status` for each energy.
    success : boolean array
        Whether the status is ``CONVERGED``.
    """

    T: Array
    g: Array
    sigma: Array
    channels: Array
    status: Array
    success: Array

    def __repr__(self) -> str:
        return f"Lead({tally(self.status, Status)}{describe('g', self.g)})"


@result_class
@dataclass(frozen=True, repr=False, eq=False)
class Modes(Result):
    """The outgoing propagating modes at one energy, by ascending momentum and then velocity.

    Attributes
    ----------
    momenta : (channels,) real array
        Between −π and π. A mode is ``exp(i k j)`` times its vector in layer j.
    velocities : (channels,) real array
        dE/dk, which is positive.
    vectors : (n, channels) complex array
        Each carries a unit of current into the lead, and no two carry any together.
    """

    momenta: Array
    velocities: Array
    vectors: Array

    def __repr__(self) -> str:
        return f"Modes({describe('vectors', self.vectors)})"


@public
def solve(
    H0: Any,
    H1: Any,
    energy: Any,
    *,
    eta: Any = 0.0,
    S0: Any = None,
    S1: Any = None,
    throw: bool = True,
    fallback: FallbackName = "device",
) -> Lead:
    """The lead whose layers have the Hamiltonian `H0`, and the hopping `H1` from each to the next.

    With ``z = energy + i eta`` and ``V = H1 − z S1``, T solves ``V T² + (H0 − z S0) T + H1ᴴ − z S1ᴴ = 0``, and
    ``g = (z S0 − H0 − V T)⁻¹`` and ``sigma = V T``. At eta = 0 they are the limits from above, found on the host.
    With eta > 0 the solve stays on the device. Both have derivatives, but to trace eta = 0 takes ``fallback="host"``.

    Parameters
    ----------
    H0, H1, S0, S1 : scalar, (n,) or (..., n, n)
        Stacks, such as one for each k-point, broadcast against each other.
        The overlaps are I and 0 by default. Where H0 or S0 is Hermitian only to the digits of a file, its Hermitian
        part is taken. An absorbing potential in H0 is kept. At eta = 0 nothing else may be non-Hermitian.
    energy : number or 1-D array
        It may be complex, with no negative imaginary part. An array adds an axis to the results, in front of the
        blocks' own.
    eta : number or 1-D array
        Zero or positive. It broadcasts against `energy`, and adds to its imaginary part.
    throw : bool
        Whether an energy that fails raises `qme_xp.SolveError`, whose ``solution`` is the `Lead`.
    fallback : {"device", "host"}
        Where traced code takes an energy that the first attempt did not solve, as in `qme_xp.solve`. With ``"host"``
        it gets the eager results, and eta may be zero. There a derivative is NaN at a band edge or a crossing.

    Returns
    -------
    Lead

    Raises
    ------
    qme_xp.SolveError
        If `throw` is set and an energy fails in an eager call.
    ValueError
        For a negative eta, or a lead that has a gain at eta = 0.

    Examples
    --------
    >>> lead = solve(0, 1, 1.2)
    >>> lead.g.round(12), int(lead.channels)
    (array([[0.6-0.8j]]), 1)
    """
    throw = arguments.flag("throw", throw)
    fallback = arguments.choice("fallback", fallback, FALLBACKS)
    given = read_arguments(H0, H1, S0, S1, energy, eta)
    found = sweep(given, fallback)
    with given.be.scope():
        success = succeeded(found.status)
    lead = Lead(found.T, found.g, found.sigma, unboxed(found.channels), unboxed(found.status), unboxed(success))
    if throw:
        noun = "energies" if len(given.blocks.batch) == 0 else "points"
        given.sweep.raise_failures(lead.status, lead, partial(_cause, given, lead.status), noun=noun)
    return lead


@public
def modes(H0: Any, H1: Any, energy: Any, *, S0: Any = None, S1: Any = None) -> Modes:
    """The modes that propagate into the lead at one real energy. They are found on the host.

    With ``H(k) = H0 + H1 exp(i k) + H1ᴴ exp(−i k)``, and S(k) likewise, each solves ``H(k) φ = energy S(k) φ``.

    Parameters
    ----------
    H0, H1, S0, S1 : scalar, (n,) or (n, n)
        The blocks of one Hermitian lead, as for `solve`. They cannot be traced.
    energy : float
        The energy, which is real.

    Returns
    -------
    Modes

    Raises
    ------
    qme_xp.SolveError
        On a flat band, or if the modes fail their check.

    Examples
    --------
    >>> found = modes(0, -1, 0.0)
    >>> found.momenta.round(4), found.velocities.round(4)
    (array([1.5708]), array([2.]))
    """
    if has_imaginary_part(as_numbers("energy", energy)):
        raise TypeError("energy must be real for a mode to propagate")
    given = read_arguments(H0, H1, S0, S1, energy, 0.0)
    if len(given.sweep.batch) > 0:
        raise ValueError(
            "leads.modes takes one lead at one energy, as the number of modes varies; "
            f"got the batch {given.sweep.batch}"
        )
    be = given.be
    with be.scope():
        found = find_channels(given)
        if isinstance(found, Status):
            where = f"at energy {float(given.energies.real):.12g}"
            raise SolveError(f"{found.name}: {where}: {_CAUSES_FOR_MODES[found]}.", None)
        dtype = complex_of(given.blocks.dtype)
        real = np.finfo(dtype).dtype
        return Modes(
            momenta=convert(be, found.momenta, real.name),
            velocities=convert(be, found.velocities, real.name),
            vectors=convert(be, found.vectors, dtype.name),
        )


def _cause(given: Arguments, statuses: Array, status: Status, first: tuple[int, ...]) -> Cause:
    be = given.be
    energy, eta = (np.broadcast_to(be.to_host(be.detach(part)), statuses.shape)[first] for part in given.energies[:2])
    where = "first at" if np.sum(be.to_host(statuses) == status) > 1 else "at"
    height = "" if eta == 0 else f" + {eta:.3g}i"
    return Cause(f"{where} energy {energy:.12g}{height}: {_CAUSES.get(status, _UNRESOLVED)}")

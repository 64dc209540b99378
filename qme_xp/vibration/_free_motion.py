"""The free response of a system with any damping, on the host. Bases propose it, and the check decides."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph

from qme_backends import HOST, Array

from .._batch import Cause, memory
from .._linalg import is_hermitian, ldexp
from .._roots import Quadratic, Spectrum
from ._basis import Basis, basis_of
from ._check_motion import Response, Start, judge_motion
from ._host import System
from ._projection import constrained, decoupled, functionals, motions, project
from ._spectrum import checked_spectrum, refuse

# The modes of a band are used if their condition is below a limit, and else its Schur vectors. The first limit costs
# few digits. The second takes all but defective modes, as a stiff link makes good ones look dependent. The last, none.
_CONDITIONS = (2.0**12, 2.0**40, 0)
_NEWTON_STEPS = 2  # on the basis. They take four correct digits to sixteen
_COPIES_OF_X = 16  # the amplitudes of 2n complex modes at each time, and their sums

_MEANING = (
    "the response is not determined to half the digits. It may grow out of range, swing through too many periods, or "
    "hang on the rounding of the coefficients: try shorter times, or multipliers in place of penalties"
)


class _Side(NamedTuple):
    """A system or its transpose."""

    system: Quadratic
    spectrum: Spectrum


class Trajectory(NamedTuple):
    x: Array  # a row for each time
    size: Array  # the largest displacement up to the last time
    fastest: Array  # the largest modulus of a finite root


def free_response(system: System, x0: np.ndarray, v0: np.ndarray, times: np.ndarray) -> Trajectory:
    """In the system's dtype."""
    n = system.in_double.order
    # The roots are found from both sides.
    memory.require_on_host(n, "a response", 2 * memory.SCHUR_MATRICES + _COPIES_OF_X * len(times) / n)
    x = np.zeros((len(times), system.in_double.order), system.dtype)
    is_past = times < 0
    pieces = []
    for part in _parts(system.in_double):
        M, D, K = (N[np.ix_(part, part)] for N in system.in_double.coefficients)
        if not is_past.all() or len(times) == 0:
            future = _forwards(Quadratic(M, D, K), x0[part], v0[part], times[~is_past], system.eps)
            x[np.ix_(~is_past, part)] = future.x
            pieces.append(future)
        if is_past.any():
            past = _forwards(Quadratic(M, -D, K), x0[part], -v0[part], -times[is_past], system.eps)
            x[np.ix_(is_past, part)] = past.x
            pieces.append(past)
    if not np.isfinite(x).all():
        refuse(Cause(_MEANING, f"it overflows {system.dtype}"))
    return Trajectory(x, np.max([piece.size for piece in pieces]), np.max([piece.fastest for piece in pieces]))


def _parts(system: Quadratic) -> list[np.ndarray]:
    """The sets of unknowns that nothing connects. No scaling can relate their units, so each is solved alone."""
    links = scipy.sparse.csr_array((system.A != 0) | (system.B != 0) | (system.C != 0))
    count, labels = scipy.sparse.csgraph.connected_components(links, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _forwards(system: Quadratic, x0: np.ndarray, v0: np.ndarray, times: np.ndarray, eps: float) -> Trajectory:
    """At times t ≥ 0."""
    right = _Side(system, checked_spectrum(system))
    moduli = np.abs(right.spectrum.values[np.isfinite(right.spectrum.values)])
    if len(moduli) == 0:
        return Trajectory(np.zeros((len(times), system.order)), 0.0, 0.0)  # the constraints let nothing move
    left = right
    if not all(is_hermitian(HOST, N) for N in system.coefficients):
        transposed = Quadratic(*(N.T for N in system.coefficients))
        left = _Side(transposed, checked_spectrum(transposed))

    # The start alone is judged against the motion that follows it.
    horizon = times.max(initial=0)
    if horizon == 0:
        horizon = 1 / moduli.max() if moduli.max() > 0 else 1.0
    error = math.inf
    for worst_condition in _CONDITIONS:
        with suppress(np.linalg.LinAlgError):
            response = _attempt(right, left, x0, v0, np.r_[times, horizon], eps, worst_condition)
            if response.is_accepted:
                return Trajectory(response.x[:, :-1].T, response.size, moduli.max())
            error = min(error, response.error)
    refuse(Cause(_MEANING, f"its relative error is about {error:.0e}" if error < math.inf else "it is not finite"))


def _attempt(
    right: _Side, left: _Side, x0: np.ndarray, v0: np.ndarray, times: np.ndarray, eps: float, worst_condition: float
) -> Response:
    horizon = float(times.max())
    right_basis = basis_of(*right, horizon, worst_condition)
    left_basis = right_basis if left is right else basis_of(*left, horizon, worst_condition)

    # Exact products need rows and unknowns of like size.
    local = right.system.at(right.system.centre)
    rows, columns = local.scaling
    values = right.spectrum.values
    start = Start(
        system=Quadratic(*local.coefficients),
        x0=ldexp(x0, -columns),
        v0=ldexp(v0, -columns - local.scale),
        roots=ldexp(values[np.isfinite(values)], -local.scale),
        chain=_longest_chain(right.spectrum),
        units=np.exp2(columns),
    )
    times = ldexp(times, local.scale)
    basis = _scaled(right_basis, columns, local.scale)
    seen = functionals(start.system, _scaled(left_basis, rows, local.scale))
    projection = project(start, basis, seen)
    for steps_left in reversed(range(_NEWTON_STEPS)):
        basis = decoupled(projection._replace(basis=constrained(start, projection)))
        projection = project(start, basis, seen)
        motion, nudged = motions(projection, start.units, float(times.max()))
        # A step costs far less than the exponential of modes that it could have decoupled.
        if len(motion.Z) == np.sum(~basis.is_mode) or steps_left == 0:
            response = judge_motion(start, motion, nudged, times, eps)
            if response.is_accepted:
                break
    return response


def _longest_chain(spectrum: Spectrum) -> int:
    """The length of the longest Jordan chain at infinity, whose vector comes that many times."""
    _, counts = np.unique(spectrum.vectors[:, np.isinf(spectrum.values)], axis=1, return_counts=True)
    return int(counts.max(initial=0))


def _scaled(basis: Basis, scaling: np.ndarray, scale: int) -> Basis:
    """In the units of a scaled system, with each block of size about one."""
    U = ldexp(basis.U, (scaling.min() - scaling)[:, None])
    _, sizes = np.frexp(np.bincount(basis.blocks, np.abs(U).max(axis=0)))
    U = ldexp(U, -sizes[basis.blocks])
    return basis._replace(U=U, Z=ldexp(basis.Z, -scale), rates=ldexp(basis.rates, -scale))

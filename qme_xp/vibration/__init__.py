"""Damped vibration, ``M x'' + D x' + K x = 0``.

An overdamped system is solved by the two solvents of ``M X² + D X + K = 0``: the minimal solvent X carries the n slow
modes, and the inverse of the dual solvent Y the n fast ones. Any other needs ``damping="any"``, and is solved from its
roots on the host. M, D and K are real, in any form that `qme_xp.solve` takes, one system at a time. Every result is
checked against M, D and K before it is returned.
"""

from typing import Any, Literal, NamedTuple, NoReturn

import numpy as np
import scipy.sparse

from qme_backends import HOST, Array, Backend

from .._batch import SolveError, Status, arguments, as_numbers, memory, public, require_real
from .._roots import (
    Estimate,
    Pairs,
    SparseQuadratic,
    by_arnoldi,
    estimated,
    fits_in,
    read_few,
    warn_of_lost_digits,
    with_real_double_roots,
)
from . import _nonsymmetric, _symmetric
from ._inputs import System, read_system, read_vector
from ._response import free_response
from ._spectrum import checked_spectrum, describe, refuse_modes

__all__ = ["Modes", "NotOverdampedError", "is_overdamped", "modes", "response"]

_DAMPINGS = ("over", "any")


class Modes(NamedTuple):
    """The 2n solutions of ``(M λ² + D λ + K) x = 0``.

    Attributes
    ----------
    eigenvalues : (2n,) array
        Ascending, so the fastest decay comes first. With `count` there are that many, and the slowest comes first.
    eigenvectors : (n, 2n) array
        Columns of unit length.
    """

    eigenvalues: Array
    eigenvectors: Array


class NotOverdampedError(SolveError):
    """The system oscillates, grows, or has slow and fast modes that do not separate."""


@public
def modes(M: Any, D: Any, K: Any, *, damping: Literal["over", "any"] = "over", count: int | None = None) -> Modes:
    """All 2n modes of an overdamped system, or with ``damping="any"`` the finite ones of any system.

    They are real for a symmetric overdamped system. Complex ones are ordered by their real parts, and then by
    their imaginary parts. A singular M leaves fewer than 2n. Each has a backward error below 8 (n + 2) eps.

    With `count`, only that many modes are found: those of least modulus, slowest first. Sparse matrices then stay
    sparse, so n may be in the millions, and ``damping="over"`` asks only that these modes neither swing nor grow.

    Raises
    ------
    NotOverdampedError
        If `damping` is ``"over"`` and `is_overdamped` is false.
    SolveError
        If the modes fail their check.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If a root is so ill-conditioned that it may have fewer than two correct digits. The message lists them.

    Examples
    --------
    >>> modes(1, 5, 4).eigenvalues
    array([-4., -1.])
    """
    must_decay = arguments.choice("damping", damping, _DAMPINGS) == "over"
    if count is None:
        found, errors = _all_modes(read_system(M, D, K), must_decay=must_decay)
    else:
        found, errors = _slowest_modes(M, D, K, count, must_decay=must_decay)
    warn_of_lost_digits(found.eigenvalues, errors)
    return found


@public
def is_overdamped(M: Any, D: Any, K: Any) -> bool:
    """Whether n slow modes are separated from n fast ones, and none of them swings or grows.

    For a symmetric system that means M > 0, D > 0, K ≥ 0 and ``(xᵀDx)² > 4 (xᵀMx)(xᵀKx)`` for every x ≠ 0.
    A nonsymmetric one must have both solvents, and either real nonpositive roots or, in some unit of time, the
    hypotheses of `qme_xp.certify`. Rigid-body modes are slow ones. Critical damping is not overdamping, and neither
    is damping within rounding of it.

    Raises
    ------
    SolveError
        If the system is not symmetric, and its modes fail their check.
    """
    system = read_system(M, D, K)
    with HOST.scope():
        return _flaw_of(system) is None


@public
def response(M: Any, D: Any, K: Any, x0: Any, v0: Any, t: Any, *, damping: Literal["over", "any"] = "over") -> Array:
    """The free response x(t) of an overdamped system, or with ``damping="any"`` of any, of shape ``(len(t), n)``.

    `x0` and `v0` are the displacement and velocity at time zero: vectors, or one number for every mass.
    A degree of freedom with no mass takes at once the velocity that the others force on it, and with no damping
    either, the position. The error is below 4 √eps of the largest displacement up to the last time, besides what
    rounding t does to each mode.

    Raises
    ------
    NotOverdampedError
        If `damping` is ``"over"`` and `is_overdamped` is false.
    SolveError
        If the response fails its check, or overflows.
    """
    x0 = as_numbers("x0", x0)
    v0 = as_numbers("v0", v0)
    t = as_numbers("t", t)
    system = read_system(M, D, K, x0=x0, v0=v0, t=t)
    displacement = read_vector(system, "x0", x0, system.host.order)
    velocity = read_vector(system, "v0", v0, system.host.order)
    times = read_vector(system, "t", t, None)
    with HOST.scope():
        if arguments.choice("damping", damping, _DAMPINGS) == "over":
            flaw = _flaw_of(system)
            if flaw is not None:
                _refuse(system, flaw)
        x = free_response(system, displacement, velocity, times)
    with system.be.scope():
        return system.be.asarray(x)


def _all_modes(system: System, *, must_decay: bool) -> tuple[Modes, np.ndarray]:
    """With the forward error of each root."""
    memory.require_on_host(system.host.order, "all modes", memory.ROOT_MATRICES)
    with HOST.scope():
        found = estimated(system.host, _overdamped_modes(system), system.eps) if must_decay else _finite_modes(system)
        ascending = np.argsort(found.pairs.values.astype(_complex(system.dtype)), kind="stable")
        pairs, errors = found.take(ascending)
        return _as_modes(system.be, system.dtype, pairs), errors


def _finite_modes(system: System) -> Estimate:
    spectrum = checked_spectrum(system.host)
    found = estimated(system.host, Pairs(spectrum.values, spectrum.vectors), system.eps)
    return found.take(np.isfinite(spectrum.values))


def _slowest_modes(M: Any, D: Any, K: Any, count: int, *, must_decay: bool) -> tuple[Modes, np.ndarray]:
    given = {"M": as_numbers("M", M), "D": as_numbers("D", D), "K": as_numbers("K", K)}
    require_real(given)
    few = read_few(given, count, near=0)
    with HOST.scope():
        nearest = by_arnoldi(few, "qme_xp.roots takes near, a point among the roots wanted")
        if nearest is None:
            system = read_system(M, D, K)
            every = _finite_modes(system)
            pairs, errors = every.take(every.pairs.nearest(0, few.wanted))
            sparse = SparseQuadratic(*map(scipy.sparse.csr_array, system.host.coefficients))
            nearest = Estimate(with_real_double_roots(sparse, pairs), errors)
        pairs, errors = nearest.take(np.isfinite(nearest.pairs.values))
        found = _as_modes(few.be, few.dtype, pairs)

    swinging = np.count_nonzero(pairs.values.imag)
    growing = np.count_nonzero(pairs.values.real > 0)
    if must_decay and (swinging > 0 or growing > 0):
        flaw = f"of its {len(pairs.values)} slowest modes, {swinging} swing and {growing} grow"
        raise NotOverdampedError(f"the system is not overdamped: {flaw}. damping='any' takes every system", found)
    return found, errors


def _flaw_of(system: System) -> str | None:
    if system.is_symmetric:
        return _symmetric.flaw_of(system)
    return _nonsymmetric.examine(system).flaw


def _overdamped_modes(system: System) -> Pairs:
    if system.is_symmetric:
        flaw = _symmetric.flaw_of(system)
        if flaw is None:
            return _symmetric.real_modes(system)
    else:
        pairs, flaw = _nonsymmetric.examine(system)
        if pairs is not None:
            return pairs
    assert flaw is not None
    _refuse(system, flaw)


def _refuse(system: System, flaw: str) -> NoReturn:
    """The solver's status says more of a system whose slow and fast modes meet."""
    solution = system.solvents()
    if flaw in (_symmetric.WEAK_DAMPING, _nonsymmetric.NO_GAP):
        if int(solution.status) == Status.CRITICAL:
            flaw = "it is critically damped, or its slow and fast modes meet"
        elif not bool(solution.success):
            flaw = _nonsymmetric.NO_GAP
    found = describe(system.host, system.eps)
    raise NotOverdampedError(f"the system is not overdamped: {flaw}. {found}damping='any' takes every system", solution)


def _complex(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.complex64)


def _as_modes(be: Backend, real_dtype: np.dtype, pairs: Pairs) -> Modes:
    """In the system's precision and on its device, and real if they all are."""
    if not fits_in(real_dtype, pairs.values):
        refuse_modes(f"a root lies beyond the range of {real_dtype}")
    is_complex = np.iscomplexobj(pairs.vectors) and (pairs.values.imag.any() or pairs.vectors.imag.any())
    if is_complex:
        dtype = _complex(real_dtype)
    else:
        dtype = real_dtype
        pairs = Pairs(pairs.values.real, pairs.vectors.real)
    with be.scope():
        return Modes(be.asarray(pairs.values.astype(dtype)), be.asarray(pairs.vectors.astype(dtype, copy=False)))

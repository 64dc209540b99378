"""`frequency_response`: its arguments, and its failures."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from qme_backends import HOST, Array

from .._batch import (
    Call,
    Cause,
    Chunk,
    Status,
    are_constant,
    arguments,
    as_numbers,
    backend_for,
    broadcast,
    convert,
    has_imaginary_part,
    public,
    require_finite,
    require_real,
)
from .._linalg import complex_of, copied, real_part, to_complex
from .._roots import sparse_coefficients
from ._check_steady import Steady
from ._inputs import read_points
from ._steady import dense_response, in_range, matrices_needed, sparse_response

_MEANINGS = {
    Status.POLE: (
        "K + iωD − ω²M is singular there, or within rounding of it. At an undamped resonance, or for a free body at "
        "ω = 0, move the frequency or add damping. Otherwise the structure is too stiff for the dtype: use double "
        "precision, or a coarser mesh"
    ),
    Status.INACCURATE: (
        "the response is not determined to half the digits of the dtype, or lies beyond its range. Try double "
        "precision, or other units"
    ),
}


@public
def frequency_response(M: Any, D: Any, K: Any, force: Any, omega: Any, *, throw: bool = True) -> Array:
    """The steady response ``(K + iωD − ω²M)⁻¹ force`` to a harmonic force, at each frequency ω.

    The motion under the force ``Re(force · exp(iωt))`` is ``Re(x · exp(iωt))``. Each x has a relative error below
    ``4 √eps`` in norm. The function can be traced and differentiated in every argument.

    Parameters
    ----------
    M, D, K : array_like or sparse matrix
        Mass, damping and stiffness, real or complex, as for `qme_xp.solve`. M may be singular. Sparse matrices stay
        sparse unless the call is traced or differentiated, or another of the three is a dense matrix.
    force : array_like
        The complex amplitudes, of shape ``(n,)``, or ``(..., n, k)`` for k forces. A number stands for all entries.
    omega : array_like
        The angular frequencies, real and 1-D. They are rounded to the precision of the matrices.
    throw : bool, optional
        Whether an eager call raises if a frequency fails. Otherwise, and in traced code, its response is NaN.

    Returns
    -------
    complex array
        Of shape ``(..., len(omega), n)``, or ``(..., len(omega), n, k)`` for k forces.

    Raises
    ------
    SolveError
        If a frequency fails. The message lists those that did: ``POLE`` is an undamped resonance. Its `solution` is
        the response, with NaN at those frequencies.

    Examples
    --------
    >>> abs(frequency_response(1, 0.5, 4, 1, [0, 2]))
    array([[0.25],
           [1.  ]])
    """
    throw = arguments.flag("throw", throw)
    given = {"M": as_numbers("M", M), "D": as_numbers("D", D), "K": as_numbers("K", K)}
    force = as_numbers("force", force.toarray() if scipy.sparse.issparse(force) else force)
    omega = as_numbers("omega", omega)
    require_real({"omega": omega})
    call = _call_for(given, force, omega)
    be = call.be
    with be.scope():
        frequencies = to_complex(be, read_points(call, "omega", omega))
        forces = _read_forces(call, force)

    is_sparse = any(map(scipy.sparse.issparse, given.values())) and not any(map(_is_dense_matrix, given.values()))
    if is_sparse and call.batch == () and are_constant(be, *given.values(), force, omega):
        x, status = _of_sparse(call, frequencies, forces)
    else:
        call.require_readable()
        n, k = forces.shape[-2:]
        count = frequencies.shape[0]
        work = partial(_of_chunk, call, frequencies, forces)
        x, status = call._replace(dtype=complex_of(call.dtype).name).run(
            work, matrices=matrices_needed(n, count, k), results=count * k / n
        )

    with be.scope():
        x = be.xp.moveaxis(x if np.ndim(force) > 1 else x[..., 0], len(call.batch), len(call.batch) + 1)
        if throw:
            call.raise_failures(be.xp.max(status, axis=-1), x, partial(_cause, call, frequencies), noun="frequencies")
    return x


def _is_dense_matrix(value: Any) -> bool:
    return getattr(value, "ndim", 0) > 1 and not scipy.sparse.issparse(value)


def _call_for(given: dict[str, Any], force: Any, omega: Any) -> Call:
    """A system that is given by three numbers takes its order from the force."""
    shape = tuple(getattr(force, "shape", ()))
    be = backend_for(given, {"force": force, "omega": omega})
    order = max(1, shape[-2:][0]) if len(shape) > 0 else 1
    call = Call.of("a frequency response", given, be, default_order=order)
    if len(shape) > 0 and (shape[-2:][0] != call.order or 0 in shape):
        n = call.order
        raise ValueError(f"force must have shape ({n},) or (..., {n}, k), or be a number; got shape {shape}")
    is_eager = call.is_eager and be.can_read(force, omega)
    return call._replace(batch=broadcast(call.batch, shape[:-2]), is_eager=is_eager)


def _read_forces(call: Call, force: Any) -> Array:
    """As complex columns."""
    be = call.be
    forces = convert(be, force, complex_of(call.dtype).name)
    require_finite(be, "force", forces)
    return forces if forces.ndim > 1 else be.xp.broadcast_to(forces[..., None], (call.order, 1))


def _of_chunk(call: Call, omega: Array, forces: Array, chunk: Chunk) -> Steady:
    be = call.be
    own = be.xp.broadcast_to(chunk.of(forces), (*chunk.batch, *forces.shape[-2:]))
    # Real matrices stay real beside a complex one, as their products cost half as much.
    given = zip(call.matrices(chunk), call.values.values(), strict=True)
    coefficients = [N if has_imaginary_part(value) else copied(real_part(be, N)) for N, value in given]
    return dense_response(be, coefficients, omega, own)


def _of_sparse(call: Call, omega: Array, forces: Array) -> Steady:
    be = call.be
    coefficients = sparse_coefficients(call.values, call.order, np.result_type(call.dtype, float))
    forces = be.to_host(forces)
    with HOST.scope():
        x, status = sparse_response(coefficients, be.to_host(omega).astype(complex), forces.astype(complex))
        found = in_range(HOST, Steady(x.astype(forces.dtype, copy=False), status), forces.any(axis=0))
    with be.scope():
        return Steady(*map(be.asarray, found))


def _cause(call: Call, omega: Array, status: Status, first: tuple[int, ...]) -> Cause:
    return Cause(_MEANINGS[status], f"ω = {call.be.to_host(omega)[first[-1]].real:g}")

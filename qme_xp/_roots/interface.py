"""`roots`: all 2n eigenvalues of the quadratic, each with a checked backward error."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qme_backends import HOST, Array, result_class

from .._batch import (
    Call,
    Cause,
    Chunk,
    Result,
    SolveError,
    Status,
    arguments,
    describe,
    for_each_member,
    members,
    memory,
    public,
    report,
    require_concrete,
)
from .dense_forward import estimated
from .driver import eigenpairs
from .few_interface import SINGULAR, Few, by_arnoldi, read_few
from .forward import Estimate, warn_of_lost_digits
from .quadratic import Quadratic
from .staircase import Pairs

_NAN = complex(math.nan, math.nan)


@result_class
@dataclass(frozen=True, repr=False, eq=False)
class Roots(Result):
    """The solutions of ``(A z² + B z + C) x = 0``.

    Attributes
    ----------
    values : (..., 2n) complex array
        By ascending modulus, with ``inf`` for each root that a singular A takes away. Of a conjugate
        pair, the root below the real axis comes first.
    vectors : (..., n, 2n) complex array, or None
        Columns of unit length. Those of an infinite root have ``A x = 0``.
    """

    values: Array
    vectors: Array | None

    def __repr__(self) -> str:
        return f"Roots({describe('values', self.values)}, {describe('vectors', self.vectors)})"


class _Found(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray
    forward_errors: np.ndarray
    error: np.ndarray  # the largest backward error
    is_accepted: np.ndarray
    is_singular: np.ndarray


class _Checks(NamedTuple):
    success: np.ndarray
    forward_errors: np.ndarray
    error: np.ndarray
    is_accepted: np.ndarray
    is_singular: np.ndarray


@public
def roots(A: Any, B: Any, C: Any, *, vectors: bool = False, count: int | None = None, near: complex = 0) -> Roots:
    """The 2n roots of ``det(A z² + B z + C)``, and their eigenvectors if `vectors` is set.

    The coefficients are as for `solve`, stacks included. Each eigenpair, zero and infinite ones too, is checked to
    have a backward error below 8 (n + 2) eps, and the list to be complete. The work is done on the host, and the
    results go to the inputs' device. A root whose condition could cost it half of its digits is refined.

    With `count`, only that many roots are found: those nearest to `near`, nearest first. Sparse coefficients then stay
    sparse, so n may be in the millions.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the problem is singular: the determinant is zero for every z.
    SolveError
        If the check fails. Its `solution` is the `Roots`, with NaN for the members that failed. Also if the
        `count` roots cluster too tightly to be told apart from `near`.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If a root is so ill-conditioned that it may have fewer than two correct digits. The message lists them.

    Examples
    --------
    >>> roots([1, 0], [3, 1], [2, 4]).values.real
    array([-1., -2., -4., inf])
    """
    wants_vectors = arguments.flag("vectors", vectors)
    given = {"A": A, "B": B, "C": C}
    if count is None and near != 0:
        raise ValueError("near needs count, the number of roots to find there")

    few = None if count is None else read_few(given, count, near)
    found = None if few is None else by_arnoldi(few, "Pass a value of near that lies among the roots wanted")
    if few is None or found is None:
        result, errors = _all_roots(given, wants_vectors, few)
    else:
        result, errors = _on_device(few, found.pairs, wants_vectors), found.errors
    warn_of_lost_digits(result.values, errors)
    return result


def _on_device(few: Few, pairs: Pairs, wants_vectors: bool) -> Roots:
    dtype = np.result_type(few.dtype, np.complex64)
    if not fits_in(dtype, pairs.values):
        raise SolveError(f"INACCURATE: a root lies beyond the range of {dtype}.", None)
    with few.be.scope():
        columns = few.be.asarray(pairs.vectors.astype(dtype, copy=False)) if wants_vectors else None
        return Roots(few.be.asarray(pairs.values.astype(dtype)), columns)


def _all_roots(given: dict[str, Any], wants_vectors: bool, few: Few | None) -> tuple[Roots, np.ndarray]:
    """With the forward error of each."""
    call = Call.of("roots", given)
    be = call.be
    require_concrete(be, "roots", *call.values.values())
    dtype = np.result_type(call.dtype, np.complex64)
    call.require_readable()

    # The work is on the host, in double precision.
    n = call.order
    on_host = call._replace(be=HOST, dtype=np.result_type(call.dtype, float).name)
    results = 2 * (2 * n if few is None else few.wanted) * (n + 1 if wants_vectors else 1) / n**2
    work = partial(_of_chunk, call, few, dtype, wants_vectors)
    with be.scope():
        values, columns, checks = on_host.run(work, matrices=memory.ROOT_MATRICES, results=results)
    if checks.is_singular.any():
        raise np.linalg.LinAlgError(f"the problem is singular{members(checks.is_singular)}: {SINGULAR}")
    result = Roots(values, columns)
    if not checks.success.all():
        raise SolveError(_complaint(checks, dtype), result)
    return result, checks.forward_errors


def _of_chunk(
    call: Call, few: Few | None, dtype: np.dtype, wants_vectors: bool, chunk: Chunk
) -> tuple[Array, Array | None, _Checks]:
    """The values and the vectors on the device, and the checks on the host."""
    be = call.be
    matrices = tuple(map(be.to_host, call.matrices(chunk)))
    nothing = _nothing(chunk.batch, call.order, few)
    of_member = partial(_of_member, few, float(np.finfo(dtype).eps))
    found = for_each_member(HOST, np.ones(chunk.batch, bool), of_member, matrices, nothing)
    success = np.asarray(found.is_accepted & fits_in(dtype, found.values))
    values = be.asarray(np.where(success[..., None], found.values, _NAN).astype(dtype))
    checks = _Checks(success, found.forward_errors, found.error, found.is_accepted, found.is_singular)
    if not wants_vectors:
        return values, None, checks
    return values, be.asarray(np.where(success[..., None, None], found.vectors, _NAN).astype(dtype)), checks


def fits_in(dtype: np.dtype, values: np.ndarray) -> np.ndarray:
    """For each member, whether no root would overflow or underflow in the dtype."""
    info = np.finfo(dtype)
    moduli = np.abs(values)
    is_in_range = (moduli >= info.smallest_normal) & (moduli <= info.max)
    return np.all(is_in_range | (moduli == 0) | (moduli == math.inf), axis=-1)


def _nothing(batch: tuple[int, ...], n: int, few: Few | None) -> _Found:
    count = 2 * n if few is None else few.wanted
    return _Found(
        values=np.full((*batch, count), _NAN),
        vectors=np.full((*batch, n, count), _NAN),
        forward_errors=np.zeros((*batch, count)),
        error=np.full(batch, math.inf),
        is_accepted=np.zeros(batch, bool),
        is_singular=np.ones(batch, bool),
    )


def _of_member(few: Few | None, eps: float, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> _Found:
    spectrum = eigenpairs(A, B, C)
    if spectrum is None:
        return _nothing((), len(B), few)
    pairs = Pairs(spectrum.values, spectrum.vectors)
    found = Estimate(pairs, np.zeros(len(pairs.values)))
    if spectrum.is_accepted:
        found = estimated(Quadratic(A, B, C), pairs, eps)
    pairs, errors = found.take(found.pairs.nearest() if few is None else found.pairs.nearest(few.near, few.wanted))
    return _Found(
        values=pairs.values,
        vectors=pairs.vectors,
        forward_errors=errors,
        error=np.array(spectrum.error),
        is_accepted=np.array(spectrum.is_accepted),
        is_singular=np.array(False),
    )


def _complaint(checks: _Checks, dtype: np.dtype) -> str:
    def cause(status: Status, first: tuple[int, ...]) -> Cause:
        meaning = (
            "no list of roots was both complete and accurate. The problem may be nearly singular, or need another "
            "unit for z"
        )
        if checks.is_accepted[first]:
            return Cause(meaning, f"a root lies beyond the range of {dtype}")
        return Cause(meaning, f"the best has a backward error of {checks.error[first]:.1e}")

    return report(np.where(checks.success, 0, Status.INACCURATE), Status, cause)

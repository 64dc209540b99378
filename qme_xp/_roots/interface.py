"""`roots`: all 2n eigenvalues of the quadratic, each with a checked backward error."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend, map_arrays, result_class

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
)
from .._linalg import are_finite, complex_of, epsilon, full, real_dtype, scalars
from .dense_forward import estimated
from .derivative import differentiable_pairs, normalised
from .driver import eigenpairs
from .few_interface import SINGULAR, Few, by_arnoldi, read_few
from .forward import warn_of_lost_digits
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
        Columns of unit length, each with its largest entry real and positive. Those of an infinite root have
        ``A x = 0``.
    """

    values: Array
    vectors: Array | None

    def __repr__(self) -> str:
        return f"Roots({describe('values', self.values)}, {describe('vectors', self.vectors)})"


class _Checks(NamedTuple):
    success: Array
    forward_errors: Array
    error: Array  # the largest backward error
    is_accepted: Array
    is_singular: Array


@public
def roots(A: Any, B: Any, C: Any, *, vectors: bool = False, count: int | None = None, near: complex = 0) -> Roots:
    """The 2n roots of ``det(A z² + B z + C)``, and their eigenvectors if `vectors` is set.

    Each eigenpair has a backward error below ``8 (n + 2) eps``, and none is missing. The work is done on the host, and
    the results go to the inputs' device. The function can be traced and differentiated. A root that is multiple or
    infinite has NaN for its derivative, and so has its vector.

    Parameters
    ----------
    A, B, C : scalar, (n,) or (..., n, n)
        The coefficients, as for `solve`.
    vectors : bool
        Whether to return the eigenvectors too.
    count : int, optional
        Find only that many roots: those nearest to `near`, nearest first. Sparse coefficients then stay sparse in an
        eager call for one problem, so n may be in the millions.
    near : complex
        The point at which to look for the `count` roots.

    Returns
    -------
    Roots
        In traced code a member that fails is NaN.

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
    if errors is not None:
        warn_of_lost_digits(result.values, errors)
    return result


def _on_device(few: Few, pairs: Pairs, wants_vectors: bool) -> Roots:
    dtype = complex_of(few.dtype)
    if not fits_in(dtype, pairs.values):
        raise SolveError(f"INACCURATE: a root lies beyond the range of {dtype}.", None)
    with few.be.scope():
        columns = few.be.asarray(normalised(HOST, pairs.vectors).astype(dtype, copy=False)) if wants_vectors else None
        return Roots(few.be.asarray(pairs.values.astype(dtype)), columns)


def _all_roots(given: dict[str, Any], wants_vectors: bool, few: Few | None) -> tuple[Roots, np.ndarray | None]:
    """With the forward error of each, unless the call is traced."""
    call = Call.of("roots", given)
    be = call.be
    call.require_readable()

    # The work is on the host, in double precision.
    n = call.order
    on_host = call._replace(be=HOST, dtype=np.result_type(call.dtype, float).name)
    results = 2 * (2 * n if few is None else few.wanted) * (n + 1 if wants_vectors else 1) / n**2
    work = partial(_of_chunk, call, few, wants_vectors)
    with be.scope():
        values, columns, checks = on_host.run(work, matrices=memory.ROOT_MATRICES, results=results)
    result = Roots(values, columns)
    if not call.is_eager:
        return result, None

    checks = map_arrays(be.to_host, checks)
    if checks.is_singular.any():
        raise np.linalg.LinAlgError(f"the problem is singular{members(checks.is_singular)}: {SINGULAR}")
    if not checks.success.all():
        raise SolveError(_complaint(checks, complex_of(call.dtype)), result)
    return result, checks.forward_errors


def _of_chunk(call: Call, few: Few | None, wants_vectors: bool, chunk: Chunk) -> tuple[Array, Array | None, _Checks]:
    be = call.be
    matrices = call.matrices(chunk)
    constants = tuple(map(be.detach, matrices))
    of_member = partial(_of_member, few, call.is_eager)
    pairs, checks = for_each_member(be, are_finite(be, *constants), of_member, constants, _nothing(be, constants[1]))
    values, vectors = differentiable_pairs(be, matrices, pairs, checks.forward_errors)
    wanted = slice(None if few is None else few.wanted)
    checks = checks._replace(forward_errors=checks.forward_errors[..., wanted])
    return values[..., wanted], vectors[..., wanted] if wants_vectors else None, checks


def fits_in(dtype: np.dtype, values: np.ndarray) -> np.ndarray:
    """For each member, whether no root would overflow or underflow in the dtype."""
    info = np.finfo(dtype)
    moduli = np.abs(values)
    is_in_range = (moduli >= info.smallest_normal) & (moduli <= info.max)
    return np.all(is_in_range | (moduli == 0) | (moduli == math.inf), axis=-1)


def no_pairs(be: Backend, M: Array) -> Pairs:
    """NaN in place of the 2n pairs of each member of a stack."""
    *batch, n, _ = M.shape
    dtype = be.xp.result_type(M.dtype, be.xp.complex64)
    return Pairs(full(be, (*batch, 2 * n), _NAN, dtype), full(be, (*batch, n, 2 * n), _NAN, dtype))


def _nothing(be: Backend, M: Array) -> tuple[Pairs, _Checks]:
    pairs = no_pairs(be, M)
    no = scalars(be, M, False, be.xp.bool)
    errors = full(be, tuple(pairs.values.shape), 0, real_dtype(be, M))
    return pairs, _Checks(no, errors, error=scalars(be, M, math.inf), is_accepted=no, is_singular=~no)


def _of_member(few: Few | None, is_eager: bool, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[Pairs, _Checks]:
    """All pairs, with the wanted ones first."""
    nothing, checks = _nothing(HOST, B)
    spectrum = eigenpairs(A, B, C)
    if spectrum is None:
        return nothing, checks
    checks = checks._replace(error=spectrum.error, is_accepted=spectrum.is_accepted, is_singular=False)
    if not spectrum.is_accepted:
        return nothing, checks

    found = estimated(Quadratic(A, B, C), Pairs(spectrum.values, spectrum.vectors), epsilon(HOST, B))
    pairs, errors = found.take(found.pairs.nearest(0 if few is None else few.near))
    wanted = slice(None if few is None else few.wanted)
    if not fits_in(B.dtype, pairs.values[wanted]):
        return nothing, checks
    if not is_eager:  # the caller will not see the errors
        warn_of_lost_digits(pairs.values[wanted], errors[wanted])
    return pairs, checks._replace(success=True, forward_errors=errors)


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

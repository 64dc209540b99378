"""`modes`: from the solvents on the device where the check accepts those, and else from the roots on the host."""

import math
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import HOST, Array, backend_of

from .._batch import Call, Chunk, harmless_unless, memory, nan_unless, public
from .._linalg import are_finite, complex_of, copied, full, real_dtype, real_part, to_complex
from .._roots import (
    Estimate,
    Few,
    Pairs,
    SparseQuadratic,
    by_arnoldi,
    differentiable_pairs,
    estimated,
    fits_in,
    no_pairs,
    normalised,
    read_few,
    warn_of_lost_digits,
    with_real_double_roots,
)
from ._check_modes import judge_modes
from ._host import Failures, System
from ._inputs import DEVICE_MATRICES, read_system, wants_overdamped
from ._overdamping import NotOverdampedError, overdamped_modes
from ._solvents import modes_of_solvents
from ._spectrum import checked_spectrum, refuse_modes


class Modes(NamedTuple):
    """The 2n solutions of ``(M z² + D z + K) x = 0``.

    Attributes
    ----------
    eigenvalues : (..., 2n) array
        The roots z by ascending real part, so the fastest decay comes first, and then by imaginary part. With `count`
        there are that many, and the one of least modulus comes first.
    eigenvectors : (..., n, 2n) array
        Columns of unit length, each with its largest entry real and positive. Of entries within 1% of the largest,
        that is the first.
    """

    eigenvalues: Array
    eigenvectors: Array

    @property
    def frequencies(self) -> Array:
        """The natural frequencies, which are the moduli of the roots, in radians per unit of time."""
        be = backend_of(self.eigenvalues)
        with be.scope():
            z = be.detach(self.eigenvalues)
            is_finite = be.xp.isfinite(z)
            moduli = be.xp.abs(harmless_unless(be, is_finite, self.eigenvalues, 1.0))
            return be.xp.where(be.xp.isinf(z), math.inf, nan_unless(be, is_finite, moduli))

    @property
    def damping_ratios(self) -> Array:
        """The ratios ``−Re z / |z|``. That of a root which is zero or infinite is NaN."""
        be = backend_of(self.eigenvalues)
        with be.scope():
            z = be.detach(self.eigenvalues)
            is_ordinary = be.xp.isfinite(z) & (z != 0)
            z = harmless_unless(be, is_ordinary, self.eigenvalues, 1.0)
            return nan_unless(be, is_ordinary, -real_part(be, z) / be.xp.abs(z))


@public
def modes(M: Any, D: Any, K: Any, *, damping: Literal["over", "any"] = "over", count: int | None = None) -> Modes:
    """The modes of ``M x'' + D x' + K x = 0``.

    Each has a backward error below ``8 (n + 2) eps``. The function can be traced and differentiated. A root that is
    multiple or infinite has NaN for its derivative, and so has its vector.

    Parameters
    ----------
    M, D, K : array_like or sparse matrix
        Mass, damping and stiffness, as for `qme_xp.solve`, stacks included. They may be complex with ``"any"``.
    damping : {"over", "any"}, optional
        ``"over"`` takes only an overdamped system. With `count` it asks only that the modes found neither swing nor
        grow.
    count : int, optional
        Find only that many modes, those of least modulus. Sparse matrices then stay sparse in an eager call for one
        system, so n may be in the millions.

    Returns
    -------
    Modes
        Real if the system and all modes are, and always complex in traced code. The infinite roots of a singular M
        are left out for one system in an eager call, and otherwise come last. In traced code a member that fails is
        NaN.

    Raises
    ------
    NotOverdampedError
        If `damping` is ``"over"`` and the system is not overdamped.
    SolveError
        If the modes fail their check. For a stack its `solution` is the `Modes`, with NaN for the members that failed.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If a root is so ill-conditioned that it may have fewer than two correct digits. The message lists them.

    Examples
    --------
    >>> modes(1, 5, 4).eigenvalues
    array([-4., -1.])
    >>> modes(1, 6, 25, damping="any").damping_ratios
    array([0.6, 0.6])
    """
    call = read_system(M, D, K)
    is_over = wants_overdamped(call, damping)
    few = None if count is None else read_few(call.values, count, near=0)
    found = None if few is None else _by_arnoldi(few, is_over)
    failures = Failures(call)
    if found is None:
        call.require_readable()
        work = partial(_of_chunk, call, failures, is_over, None if few is None else few.wanted)
        found = call.run(work, matrices=DEVICE_MATRICES, results=5)
    if not call.is_eager:
        return Modes(*found.pairs)

    be = call.be
    with be.scope():
        result = _tidied(call, found.pairs)
    failures.raise_any(result=result, values=result.eigenvalues)
    warn_of_lost_digits(be.detach(result.eigenvalues), be.to_host(found.errors)[..., : result.eigenvalues.shape[-1]])
    return result


def _of_chunk(call: Call, failures: Failures, is_over: bool, count: int | None, chunk: Chunk) -> Estimate:
    be = call.be
    matrices = call.matrices(chunk)
    M, D, K = constants = tuple(map(be.detach, matrices))
    is_open = are_finite(be, *constants)
    if is_over and count is None:
        real = modes_of_solvents(be, M, D, K)
        is_accepted = judge_modes(be, M, D, K, real).is_accepted
        pairs = Pairs(*(nan_unless(be, is_accepted, to_complex(be, part)) for part in real))
        is_open = is_open & ~is_accepted
    else:
        pairs = no_pairs(be, M)

    find = partial(_of_system, is_over, count, call.is_eager)
    no_errors = full(be, tuple(pairs.values.shape), 0, real_dtype(be, pairs.values))
    pairs, errors = failures.on_host(is_open, find, constants, Estimate(pairs, no_errors))
    values, vectors = differentiable_pairs(be, matrices, pairs, errors)
    return Estimate(Pairs(values[..., :count], vectors[..., :count]), errors[..., :count])


def _of_system(is_over: bool, count: int | None, is_eager: bool, system: System) -> Estimate:
    """All 2n in their order, on the host. The first `count` are wanted."""
    quadratic = system.in_double
    memory.require_on_host(quadratic.order, "all modes", memory.ROOT_MATRICES)
    if is_over and count is None:
        pairs = overdamped_modes(system)
    else:
        spectrum = checked_spectrum(quadratic)
        pairs = Pairs(spectrum.values, spectrum.vectors)
    found = estimated(quadratic, pairs, system.eps)

    if count is None:
        pairs, errors = found.take(np.argsort(found.pairs.values.astype(complex_of(system.dtype)), kind="stable"))
    else:
        pairs, errors = found.take(found.pairs.nearest())
        pairs = with_real_double_roots(SparseQuadratic(*map(scipy.sparse.csr_array, quadratic.coefficients)), pairs)
    _require_fit(system.dtype, pairs.take(slice(count)), must_decay=is_over and count is not None)
    if not is_eager:  # the caller will not see the errors
        warn_of_lost_digits(pairs.values[:count], errors[:count])
    return Estimate(pairs, errors)


def _by_arnoldi(few: Few, is_over: bool) -> Estimate | None:
    with HOST.scope():
        found = by_arnoldi(few, "qme_xp.roots takes near, a point among the roots wanted")
        if found is None:
            return None
        pairs = Pairs(found.pairs.values, normalised(HOST, found.pairs.vectors))
        _require_fit(few.dtype, pairs, must_decay=is_over)
    with few.be.scope():
        on_device = (few.be.asarray(part.astype(complex_of(few.dtype), copy=False)) for part in pairs)
        return Estimate(Pairs(*on_device), few.be.asarray(found.errors.astype(np.float32)))


def _require_fit(dtype: np.dtype, pairs: Pairs, *, must_decay: bool) -> None:
    if not fits_in(dtype, pairs.values):
        refuse_modes(f"a root lies beyond the range of {dtype}")
    pairs = pairs.take(np.isfinite(pairs.values))
    swinging = np.count_nonzero(pairs.values.imag)
    growing = np.count_nonzero(pairs.values.real > 0)
    if must_decay and (swinging > 0 or growing > 0):
        flaw = f"of its {len(pairs.values)} slowest modes, {swinging} swing and {growing} grow"
        found = Modes(*(part.astype(complex_of(dtype)) for part in pairs))
        raise NotOverdampedError(f"the system is not overdamped: {flaw}. damping='any' takes every system", found)


def _tidied(call: Call, pairs: Pairs) -> Modes:
    """Without the infinite roots of one system, and real if all are."""
    xp = call.be.xp
    values, vectors = pairs
    if call.batch == ():
        finite = values.shape[0] - int(xp.count_nonzero(xp.isinf(values)))
        values, vectors = values[:finite], vectors[:, :finite]
    if "complex" in call.dtype or any(bool(xp.any(xp.abs(xp.imag(part)) > 0)) for part in (values, vectors)):
        return Modes(values, vectors)
    return Modes(copied(xp.real(values)), copied(xp.real(vectors)))  # a view would keep the complex array alive

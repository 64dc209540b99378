"""Find the structure in the coefficients that makes a step cheaper, with one read from the device.

A wrong finding costs time but no accuracy, because the result is verified against the coefficients themselves.
"""

import math
from typing import Any, NamedTuple

from qme_backends import Array, Backend

from .matrix import PROBES, Thin, dense, diagonal, epsilon, is_column, plain, probes, stacked_like, times, transposed
from .problem import Equation, Problem
from .scaling import are_good_units, equilibrate, weights

MIN_ORDER = 32  # with fewer entries than a matrix of this order has, looking costs more than it can save
BAND_ORDER = 400  # below this the dense solve is the quicker one
BAND_ENTRIES = 24  # and so it is with more nonzero entries than this in an average row
_THIN = 1.3  # with ranks of A and C that add up to more than this many times n, the full step is cheaper
_FINDINGS = 12


class Structure(NamedTuple):
    """What holds for every member of the batch."""

    hermitian: bool = False  # A, B and C are Hermitian, and B may be definite
    adjoint: bool = False  # B is so, and C = Aᴴ
    twin: bool = False  # A = C
    filled: bool = False  # no entry of B is tiny, so no inverse decays into subnormal numbers
    sparse: bool = False  # there is one large problem with few nonzero entries
    thin: bool = False  # A and C have many zero rows or zero columns

    @property
    def definite(self) -> bool:
        """Whether the step factors B by Cholesky."""
        return self.hermitian or self.adjoint


def survey(be: Backend, assume: str, A: Array, B: Array, C: Array) -> tuple[Problem, Structure]:
    """The problem in good units, with diagonal coefficients as columns, and its structure."""
    n, structure = B.shape[-1], Structure(hermitian=assume == "hermitian")
    if not be.can_read(A, B, C):
        return be.run(_scale_blindly, structure.hermitian, A, B, C), structure
    look = assume == "hermitian" or (assume == "auto" and math.prod(B.shape) >= MIN_ORDER**2)
    symmetry = assume == "hermitian" or n >= MIN_ORDER  # Cholesky does not pay for tiny matrices
    norms, report = be.run(_inspect, (look, symmetry), A, B, C)
    report, members = be.to_host(report), math.prod(B.shape[:-2])
    end = len(report) - look * _FINDINGS
    peaks = report[:end].reshape(-1, members) if members > 1 else report[:end]
    good_units = _always(are_good_units(*peaks[:7]))
    if look:
        diagonal_A, diagonal_C, twin, sparse, of_B, of_A, of_C, adjoint, *ranks = report[end:].tolist()
        top, minus_bottom, edge, minus_edge = peaks[7:]
        definite = bool(of_B) and _always((top < 0) | (minus_bottom < 0))
        structure = Structure(
            hermitian=definite and bool(of_A and of_C),
            adjoint=definite and bool(adjoint),
            twin=bool(twin),
            filled=n >= MIN_ORDER and _always(-minus_edge > 1e-12 * edge),
            sparse=bool(sparse),
            thin=n > PROBES and min(ranks[:2]) + min(ranks[2:]) <= _THIN * n,
        )
        good_units = good_units and (not structure.definite or _always(minus_bottom < 0))
        A, C = (diagonal(be, M)[..., None] if flag else M for M, flag in ((A, diagonal_A), (C, diagonal_C)))
    eq = Equation(A, B, C, norms)
    if good_units:
        return Problem.unscaled(eq), structure
    return be.run(equilibrate, (structure.definite, structure.twin or structure.adjoint), eq), structure


def _always(flags: Any) -> bool:
    return bool(flags.all() if flags.ndim else flags)


def _scale_blindly(be: Backend, hermitian: bool, A: Array, B: Array, C: Array) -> Problem:
    return equilibrate(be, (hermitian, False), Equation(A, B, C, (be.norm_inf(A), be.norm_inf(B), be.norm_inf(C))))


def _inspect(be: Backend, options: tuple[bool, bool], A: Array, B: Array, C: Array) -> tuple[Any, Array]:
    """The ∞-norms, and one vector for the host: the peaks of each member's rows of numbers, then the findings."""
    xp, n, (look, symmetry) = be.xp, B.shape[-1], options
    rows, columns = weights(be, A, B, C)
    if look:
        pivots, edge = xp.real(diagonal(be, B)), xp.abs(B[..., 0, :])  # a band leaves its mark on the first row
        rows += [pivots, -pivots, edge, -edge]
    peaks = be.largest(be.stack(rows))
    norms, report = tuple(plain(peaks[i, ...]) for i in range(3)), xp.reshape(peaks, (-1,))
    if not look:
        return norms, report

    marks = [M != 0 for M in (A, C)]
    counts = [xp.count_nonzero(M) for M in marks]
    diagonals = [count == xp.count_nonzero(diagonal(be, M)) for count, M in zip(counts, marks, strict=True)]
    twin = xp.all(A == C if A.shape == C.shape else dense(be, A) == dense(be, C))
    sparse = of_B = be.full((), False, xp.bool)
    if n >= BAND_ORDER and B.ndim == 2:
        sparse = counts[0] + counts[1] + xp.count_nonzero(B != 0) <= BAND_ENTRIES * n
    others = be.full((3,), False, xp.bool)
    if symmetry:
        V = probes(be, B)
        of_B = xp.all(_agree(be, *_sides(be, B, V)))

        def compare() -> Array:
            (AV, AHV), (CV, CHV) = _sides(be, A, V), _sides(be, C, V)
            return xp.all(_agree(be, be.stack([AV, CV, AV]), be.stack([AHV, CHV, CHV])), axis=tuple(range(1, B.ndim)))

        others = be.if_needed(of_B, compare, lambda: others)
    used = be.stack([rows[0], columns[0], rows[2], columns[2]]) != 0
    ranks = xp.count_nonzero(xp.any(used, axis=tuple(range(1, B.ndim - 1))) if B.ndim > 2 else used, axis=-1)
    findings = be.stack([*diagonals, twin, sparse, of_B]), others, ranks
    return norms, xp.concat([report, *(xp.astype(part, report.dtype) for part in findings)])


def _sides(be: Backend, M: Array, V: Array) -> tuple[Array, Array]:
    """M V and Mᴴ V, for real V."""
    return times(be, M, V), be.adjoint(times(be, transposed(M), V)).mT


def _agree(be: Backend, left: Array, right: Array) -> Array:
    """The rows in which two matrices are equal up to rounding."""
    return be.row_sums(be.xp.abs(left - right)) <= 256 * epsilon(be, left) * be.row_sums(be.xp.abs(left))


def is_hermitian(be: Backend, M: Array) -> Array:
    return be.xp.all(_agree(be, *_sides(be, M, probes(be, M))))


def _used(be: Backend, marks: Array) -> tuple[Array, Array]:
    """The flags of the rows, and of the columns, in which any member has a mark."""
    batch = tuple(range(marks.ndim - 2))
    rows = be.xp.any(marks, axis=(*batch, -1))
    return rows, rows if is_column(marks) else be.xp.any(marks, axis=(*batch, -2))


def without_zeros(be: Backend, M: Array) -> Thin:
    """A coefficient as a product, exactly: of its nonzero columns or its nonzero rows, whichever are fewer."""
    xp, M = be.xp, dense(be, M)
    rows, columns = (xp.nonzero(used)[0] for used in _used(be, M != 0))
    if not columns.shape[0]:
        rows = columns = be.arange(1)  # no block may be empty
    chosen = columns if columns.shape[0] <= rows.shape[0] else rows
    selection = stacked_like(be, xp.astype(chosen[:, None] == be.arange(M.shape[-1]), M.dtype), M)
    if chosen is columns:
        return Thin(xp.take(M, columns, axis=-1), selection)
    return Thin(selection.mT, xp.take(M, rows, axis=-2))

"""Detect the structure of an equation and scale it, with one read from the device.

Symmetry is only a hint: a wrong one costs time, because the check does not use it. Zeros, and A = C, it does use. So
those are found exactly, and checked where they were assumed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from qme_backends import Array, Backend

from .. import _crossovers as crossovers
from .._linalg import (
    PROBES,
    Indices,
    Support,
    both_sides,
    compiled,
    dense,
    diagonal,
    full,
    is_column,
    off_diagonal,
    probes,
    read,
    rows_agree,
    scalars,
    unboxed,
)
from .problem import Equation, Norms, Problem, equation
from .scaling import Keep, Profile, is_well_scaled, profile
from .structure import Assumption, Structure, Supports

Scaler = Callable[..., Problem]  # one of the two in `scaling`

_TINY_ENTRY = 1e-12  # of the largest in its row: powers of such a ratio soon reach the subnormal numbers


class _Symmetry(NamedTuple):
    A_is_hermitian: Array
    C_is_hermitian: Array
    C_is_adjoint_of_A: Array


class _Used(NamedTuple):
    """Whether each is nonzero in any member."""

    rows: Array
    columns: Array


class _Findings(NamedTuple):
    A_is_diagonal: Array
    C_is_diagonal: Array
    A_equals_C: Array
    is_sparse: Array
    is_filled: Array
    B_is_hermitian: Array
    B_has_one_sign: Array  # along the diagonal of each member
    symmetry: _Symmetry
    used: tuple[_Used, _Used] | None  # in A and in C


class _Report(NamedTuple):
    """All that crosses to the host."""

    is_well_scaled: Array
    B_is_positive: Array | None  # along the diagonal, in all members
    fits: Array | None  # whether all members have the structure that was assumed
    findings: _Findings | None


def scaled_problem(
    be: Backend, assume: Assumption, A: Array, B: Array, C: Array, scale: Scaler
) -> tuple[Problem, Structure]:
    """For values that can be read. A structure that was assumed and does not hold is looked for afresh."""
    n = B.shape[-1]
    assumed = assume if isinstance(assume, Structure) else None
    is_large = math.prod(B.shape) >= crossovers.DETECTION_MIN_ENTRIES
    detects = assume == "hermitian" or (assume == "auto" and is_large)
    if assumed is not None:
        seeks_symmetry = assumed.is_definite
    else:
        seeks_symmetry = assume == "hermitian" or (detects and n >= crossovers.CHOLESKY_MIN_ORDER)

    norms, report = _inspect(be, A, B, C, assumed=assumed, detects=detects, seeks_symmetry=seeks_symmetry)
    report = read(be, report)
    if report.fits is not None and not report.fits:
        return scaled_problem(be, "auto", A, B, C, scale)
    structure = Structure(n) if assumed is None else assumed
    if report.findings is not None:
        structure = _structure_from(n, report.findings)

    A, C = _with_columns(be, structure, A, C)
    eq = Equation(A, B, C, norms)
    needs_sign = structure.is_definite and not report.B_is_positive  # scaling makes B positive
    if report.is_well_scaled and not needs_sign:
        return Problem.unscaled(eq), structure
    return compiled(scale)(be, eq, keep=_to_keep(structure)), structure


@compiled
def traced_problem(be: Backend, A: Array, B: Array, C: Array, *, structure: Structure, scale: Scaler) -> Problem:
    """For values that cannot be read. It is always scaled, and says which members have the structure."""
    has_structure = _fits(be, structure, A, C)
    whole = (A, C) if structure.A_is_diagonal or structure.C_is_diagonal else None
    A, C = _with_columns(be, structure, A, C)
    return scale(be, equation(be, A, B, C), keep=_to_keep(structure))._replace(has_structure=has_structure, whole=whole)


def find_structure(be: Backend, A: Array, B: Array, C: Array) -> Structure:
    """All that there is to find, however small the problem. An entry that is NaN could be anything."""
    findings = compiled(_find)(be, A, B, C, seeks_symmetry=True)
    return _structure_from(B.shape[-1], read(be, findings))


def _to_keep(structure: Structure) -> Keep:
    return Keep(symmetry=structure.is_definite, roots=structure.A_equals_C or structure.is_adjoint)


def _with_columns(be: Backend, structure: Structure, A: Array, C: Array) -> tuple[Array, Array]:
    if structure.A_is_diagonal:
        A = diagonal(be, A)[..., None]
    if structure.C_is_diagonal:
        C = diagonal(be, C)[..., None]
    return A, C


def _fits(be: Backend, structure: Structure, A: Array, C: Array) -> Array | None:
    """Whether each member has what the check relies on; None if that is nothing."""
    xp = be.xp
    conditions = []
    if structure.A_equals_C:
        conditions.append(xp.all(_equal(be, A, C), axis=(-2, -1)))
    for M, is_diagonal in ((A, structure.A_is_diagonal), (C, structure.C_is_diagonal)):
        if is_diagonal and not is_column(M):
            conditions.append(xp.all(off_diagonal(be, M) == 0, axis=(-2, -1)))
    if structure.supports is not None:
        conditions.append(structure.supports.of_A.holds(be, A))
        conditions.append(structure.supports.of_C.holds(be, C))
    if len(conditions) == 0:
        return None
    fits = scalars(be, A, True, xp.bool)
    for condition in conditions:
        fits = fits & condition
    return fits


def _equal(be: Backend, A: Array, C: Array) -> Array:
    return A == C if A.shape == C.shape else dense(be, A) == dense(be, C)


def _structure_from(n: int, found: _Findings) -> Structure:
    may_be_definite = bool(found.B_is_hermitian and found.B_has_one_sign)
    symmetry = found.symmetry
    return Structure(
        order=n,
        is_hermitian=may_be_definite and bool(symmetry.A_is_hermitian and symmetry.C_is_hermitian),
        is_adjoint=may_be_definite and bool(symmetry.C_is_adjoint_of_A),
        A_equals_C=bool(found.A_equals_C),
        is_filled=bool(found.is_filled),
        is_sparse=bool(found.is_sparse),
        A_is_diagonal=bool(found.A_is_diagonal),
        C_is_diagonal=bool(found.C_is_diagonal),
        supports=None if found.used is None else _few(n, found.used),
    )


def _few(n: int, used: tuple[_Used, _Used]) -> Supports | None:
    supports = Supports(*(Support(Indices.of(rows), Indices.of(columns)) for rows, columns in used))
    return supports if supports.of_A.rank + supports.of_C.rank <= crossovers.BLOCKS_MAX_RANK * n else None


@compiled
def _inspect(
    be: Backend, A: Array, B: Array, C: Array, *, assumed: Structure | None, detects: bool, seeks_symmetry: bool
) -> tuple[Norms, _Report]:
    """The norms stay on the device."""
    sums = profile(be, A, B, C)
    largest = be.xp.max(be.xp.stack(list(sums)), axis=-1)
    peaks = Profile._make(unboxed(largest[i, ...]) for i in range(len(sums)))
    fits = None if assumed is None else _fits(be, assumed, A, C)
    report = _Report(
        is_well_scaled=_always(be, is_well_scaled(peaks)),
        B_is_positive=be.xp.all(be.xp.real(diagonal(be, B)) > 0) if seeks_symmetry else None,
        fits=None if fits is None else _always(be, fits),
        findings=_find(be, A, B, C, seeks_symmetry=seeks_symmetry) if detects else None,
    )
    return Norms(peaks.rows_of_A, peaks.rows_of_B, peaks.rows_of_C), report


def _find(be: Backend, A: Array, B: Array, C: Array, *, seeks_symmetry: bool) -> _Findings:
    xp = be.xp
    n = B.shape[-1]
    no = full(be, (), False, xp.bool)
    marks_of_A = A != 0
    marks_of_C = C != 0
    # By rows, since a count of all entries can overflow the library's integers.
    entries_of_A = xp.count_nonzero(marks_of_A, axis=-1)
    entries_of_C = xp.count_nonzero(marks_of_C, axis=-1)

    is_sparse = no
    if n >= crossovers.BAND_MIN_ORDER and B.ndim == 2:
        entries = entries_of_A + xp.count_nonzero(B != 0, axis=-1) + entries_of_C
        is_sparse = xp.mean(xp.astype(entries, xp.float32)) <= crossovers.BAND_MAX_ENTRIES

    is_filled = B_is_hermitian = B_has_one_sign = no
    symmetry = _Symmetry(no, no, no)
    if seeks_symmetry:
        first_row = xp.abs(B[..., 0, :])  # a band leaves its mark there
        is_filled = xp.all(first_row > _TINY_ENTRY * xp.max(first_row, axis=-1)[..., None])
        pivots = xp.real(diagonal(be, B))
        B_has_one_sign = xp.all(xp.where(pivots[..., :1] < 0, -pivots, pivots) > 0)
        V = probes(be, B)
        B_is_hermitian = be.if_needed(B_has_one_sign, lambda: xp.all(rows_agree(be, *both_sides(be, B, V))), lambda: no)
        symmetry = be.if_needed(B_is_hermitian, lambda: _compare(be, A, C, V), lambda: _Symmetry(no, no, no))

    return _Findings(
        A_is_diagonal=_is_diagonal(be, A, entries_of_A),
        C_is_diagonal=_is_diagonal(be, C, entries_of_C),
        A_equals_C=xp.all(_equal(be, A, C)),
        is_sparse=is_sparse,
        is_filled=is_filled,
        B_is_hermitian=B_is_hermitian,
        B_has_one_sign=B_has_one_sign,
        symmetry=symmetry,
        used=(_used(be, marks_of_A), _used(be, marks_of_C)) if n > PROBES else None,
    )


def _is_diagonal(be: Backend, M: Array, entries: Array) -> Array:
    """From the number of nonzero `entries` in each row."""
    return be.xp.all(entries == be.xp.astype(diagonal(be, M) != 0, entries.dtype))


def _compare(be: Backend, A: Array, C: Array, V: Array) -> _Symmetry:
    xp = be.xp
    AV, AHV = both_sides(be, A, V)
    CV, CHV = both_sides(be, C, V)
    return _Symmetry(
        A_is_hermitian=xp.all(rows_agree(be, AV, AHV)),
        C_is_hermitian=xp.all(rows_agree(be, CV, CHV)),
        C_is_adjoint_of_A=xp.all(rows_agree(be, AV, CHV)),
    )


def _used(be: Backend, marks: Array) -> _Used:
    xp = be.xp
    if marks.ndim > 2:
        marks = xp.any(marks, axis=tuple(range(marks.ndim - 2)))
    rows = xp.any(marks, axis=-1)
    return _Used(rows, columns=rows if is_column(marks) else xp.any(marks, axis=-2))


def _always(be: Backend, flags: Array) -> Array:
    return be.xp.all(flags) if flags.ndim > 0 else flags

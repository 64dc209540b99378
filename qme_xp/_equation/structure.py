"""Find the structure in the coefficients that makes a step cheaper, with one read from the device.

A wrong finding costs time but no accuracy, because the result is verified against the coefficients themselves.
"""

import math
from typing import Literal, NamedTuple

from qme_backends import Array, Backend

from .._linalg.matrix import dense, diagonal
from .._linalg.probes import PROBES, both_sides, probes, rows_agree
from .._linalg.scalars import unboxed
from .problem import Equation, Norms, Problem, equation
from .scaling import Keep, Profile, are_good_units, equilibrate, profile

Assumption = Literal["auto", "general", "hermitian"]

BAND_MIN_ORDER = 400  # below this the dense solve is the quicker one

_SURVEY_MIN_ENTRIES = 32 * 32  # with fewer entries in the batch, looking costs more than it can save
_CHOLESKY_MIN_ORDER = 32  # below this Cholesky factors save less than the test of symmetry costs
_BAND_ENTRIES = 24  # with more nonzero entries than this in an average row, the dense solve is the quicker one
_THIN_RANKS = 1.3  # with ranks of A and C that add up to more than this many times n, the full step is cheaper
_TINY_ENTRY = 1e-12  # of the largest in its row: powers of such a ratio soon reach the subnormal numbers


class Structure(NamedTuple):
    """What holds for every member of the batch."""

    order: int
    is_hermitian: bool = False  # A, B and C are Hermitian, and B may be definite
    is_adjoint: bool = False  # B is so, and C = Aᴴ
    is_twin: bool = False  # A = C
    is_filled: bool = False  # no entry of B is tiny, so no inverse decays into subnormal numbers
    is_sparse: bool = False  # there is one large problem with few nonzero entries
    is_thin: bool = False  # A and C have many zero rows or zero columns

    @property
    def is_definite(self) -> bool:
        """Whether B may be factored by Cholesky."""
        return self.is_hermitian or self.is_adjoint

    def without_symmetry(self) -> "Structure":
        """What is known for certain."""
        return self._replace(is_hermitian=False, is_adjoint=False)


class _Search(NamedTuple):
    structure: bool
    symmetry: bool


class _Symmetry(NamedTuple):
    A_is_hermitian: Array
    C_is_hermitian: Array
    C_is_adjoint_of_A: Array


class _Findings(NamedTuple):
    A_is_diagonal: Array
    C_is_diagonal: Array
    A_equals_C: Array
    is_sparse: Array
    is_filled: Array
    is_thin: Array
    B_is_hermitian: Array
    B_has_one_sign: Array  # along the diagonal of each member
    B_is_positive: Array  # there, in all members
    symmetry: _Symmetry


def survey(be: Backend, assume: Assumption, A: Array, B: Array, C: Array) -> tuple[Problem, Structure]:
    """The problem in good units, with diagonal coefficients as columns, and its structure."""
    n = B.shape[-1]
    is_promised = assume == "hermitian"
    if not be.can_read(A, B, C):
        return be.run(_scale_blindly, Keep(symmetry=is_promised), A, B, C), Structure(n, is_hermitian=is_promised)

    search = _Search(
        structure=is_promised or (assume == "auto" and math.prod(B.shape) >= _SURVEY_MIN_ENTRIES),
        symmetry=is_promised or n >= _CHOLESKY_MIN_ORDER,
    )
    norms, report = be.run(_inspect, search, A, B, C)
    has_good_units, findings = be.read(report)  # one wait for the device
    structure = Structure(n)
    if findings is not None:
        structure = _structure_from(n, findings)
        if structure.is_definite and not findings.B_is_positive:
            has_good_units = False  # scaling makes B positive
        if findings.A_is_diagonal:
            A = diagonal(be, A)[..., None]
        if findings.C_is_diagonal:
            C = diagonal(be, C)[..., None]

    eq = Equation(A, B, C, norms)
    if has_good_units:
        return Problem.unscaled(eq), structure
    keep = Keep(symmetry=structure.is_definite, roots=structure.is_twin or structure.is_adjoint)
    return be.run(equilibrate, keep, eq), structure


def _scale_blindly(be: Backend, keep: Keep, A: Array, B: Array, C: Array) -> Problem:
    return equilibrate(be, keep, equation(be, A, B, C))


def _structure_from(n: int, found: _Findings) -> Structure:
    may_be_definite = bool(found.B_is_hermitian and found.B_has_one_sign)
    symmetry = found.symmetry
    return Structure(
        order=n,
        is_hermitian=may_be_definite and bool(symmetry.A_is_hermitian and symmetry.C_is_hermitian),
        is_adjoint=may_be_definite and bool(symmetry.C_is_adjoint_of_A),
        is_twin=bool(found.A_equals_C),
        is_filled=bool(found.is_filled),
        is_sparse=bool(found.is_sparse),
        is_thin=bool(found.is_thin),
    )


def _inspect(
    be: Backend, search: _Search, A: Array, B: Array, C: Array
) -> tuple[Norms, tuple[Array, _Findings | None]]:
    """The norms, which stay on the device; then whether the units are good, and the findings, for the host."""
    sums = profile(be, A, B, C)
    largest = be.largest(be.stack(list(sums)))
    peaks = Profile._make(unboxed(largest[i, ...]) for i in range(len(sums)))
    norms = Norms(peaks.rows_of_A, peaks.rows_of_B, peaks.rows_of_C)
    has_good_units = _always(be, are_good_units(peaks))
    findings = _find(be, search, sums, A, B, C) if search.structure else None
    return norms, (has_good_units, findings)


def _find(be: Backend, search: _Search, sums: Profile, A: Array, B: Array, C: Array) -> _Findings:
    xp = be.xp
    n = B.shape[-1]
    no = be.full((), False, xp.bool)
    entries_of_A = xp.count_nonzero(A != 0)
    entries_of_C = xp.count_nonzero(C != 0)

    is_sparse = no
    if n >= BAND_MIN_ORDER and B.ndim == 2:
        is_sparse = entries_of_A + xp.count_nonzero(B != 0) + entries_of_C <= _BAND_ENTRIES * n

    is_filled = B_is_hermitian = B_has_one_sign = B_is_positive = no
    symmetry = _Symmetry(no, no, no)
    if search.symmetry:
        first_row = xp.abs(B[..., 0, :])  # a band leaves its mark there
        is_filled = xp.all(first_row > _TINY_ENTRY * be.largest(first_row)[..., None])
        pivots = xp.real(diagonal(be, B))
        B_is_positive = xp.all(pivots > 0)
        B_has_one_sign = xp.all(pivots * xp.sign(pivots[..., :1]) > 0)
        V = probes(be, B)
        B_is_hermitian = xp.all(rows_agree(be, *both_sides(be, B, V)))
        symmetry = be.if_needed(B_is_hermitian, lambda: _compare(be, A, C, V), lambda: _Symmetry(no, no, no))

    return _Findings(
        A_is_diagonal=entries_of_A == xp.count_nonzero(diagonal(be, A)),
        C_is_diagonal=entries_of_C == xp.count_nonzero(diagonal(be, C)),
        A_equals_C=xp.all(A == C if A.shape == C.shape else dense(be, A) == dense(be, C)),
        is_sparse=is_sparse,
        is_filled=is_filled,
        is_thin=_ranks(be, sums) <= int(_THIN_RANKS * n) if n > PROBES else no,
        B_is_hermitian=B_is_hermitian,
        B_has_one_sign=B_has_one_sign,
        B_is_positive=B_is_positive,
        symmetry=symmetry,
    )


def _compare(be: Backend, A: Array, C: Array, V: Array) -> _Symmetry:
    xp = be.xp
    AV, AHV = both_sides(be, A, V)
    CV, CHV = both_sides(be, C, V)
    return _Symmetry(
        A_is_hermitian=xp.all(rows_agree(be, AV, AHV)),
        C_is_hermitian=xp.all(rows_agree(be, CV, CHV)),
        C_is_adjoint_of_A=xp.all(rows_agree(be, AV, CHV)),
    )


def _ranks(be: Backend, sums: Profile) -> Array:
    """The sum of the bounds that zero rows and columns put on the ranks of A and C."""
    xp = be.xp

    def used(sizes: Array) -> Array:
        in_any_member = xp.any(sizes != 0, axis=tuple(range(sizes.ndim - 1))) if sizes.ndim > 1 else sizes
        return xp.asarray(xp.count_nonzero(in_any_member))

    rank_of_A = xp.minimum(used(sums.rows_of_A), used(sums.columns_of_A))
    rank_of_C = xp.minimum(used(sums.rows_of_C), used(sums.columns_of_C))
    return rank_of_A + rank_of_C


def _always(be: Backend, flags: Array) -> Array:
    return be.xp.all(flags) if flags.ndim > 0 else flags

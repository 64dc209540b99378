"""Find the structure in the coefficients that makes a step cheaper, with one read from the device.

A wrong finding costs time but no accuracy, because the result is verified against the coefficients themselves.
"""

import math
from typing import NamedTuple

from qme_backends import Array, Backend

from .matrix import Thin, dense, diagonal, epsilon, is_column, probes, stacked_like, times, transposed
from .problem import Equation, Problem
from .scaling import equilibrate, weigh

MIN_ORDER = 32  # with fewer entries than a matrix of this order has, looking costs more than it can save
BAND_ORDER = 400  # below this the dense solve is the quicker one
BAND_ENTRIES = 24  # and so it is with more nonzero entries than this in an average row
_THIN = 1.3  # with ranks of A and C that add up to more than this many times n, the full step is cheaper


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
    n, structure, good_units = B.shape[-1], Structure(hermitian=assume == "hermitian"), False
    if not be.can_read(A, B, C):
        return be.run(_scale_blindly, structure.hermitian, A, B, C), structure
    look = assume == "hermitian" or (assume == "auto" and math.prod(B.shape) >= MIN_ORDER**2)
    symmetry = assume == "hermitian" or n >= MIN_ORDER  # Cholesky does not pay for tiny matrices
    eq, flags = be.run(_inspect, (look, symmetry), A, B, C)
    if not look:
        good_units = bool(flags)
    else:
        good_units, positive, diagonal_A, diagonal_C, *found = be.to_host(flags).tolist()
        structure = Structure(*found)
        good_units &= positive or not structure.definite
        A, C = (diagonal(be, M)[..., None] if flag else M for M, flag in ((A, diagonal_A), (C, diagonal_C)))
        eq = Equation(A, B, C, eq.norms)
    if good_units:
        return Problem.unscaled(eq), structure
    return be.run(equilibrate, (structure.definite, structure.twin or structure.adjoint), eq), structure


def _scale_blindly(be: Backend, hermitian: bool, A: Array, B: Array, C: Array) -> Problem:
    return equilibrate(be, (hermitian, False), Equation(A, B, C, (be.norm_inf(A), be.norm_inf(B), be.norm_inf(C))))


def _inspect(be: Backend, options: tuple[bool, bool], A: Array, B: Array, C: Array) -> tuple[Equation, Array]:
    xp, n, (look, symmetry) = be.xp, B.shape[-1], options
    eq, good_units = weigh(be, A, B, C)
    if not look:
        return eq, ~be.any(~good_units)
    no = be.full((), False, xp.bool)
    hermitian = adjoint = positive = filled = sparse = thin = no
    marks = [M != 0 for M in (A, C)]
    counts = [xp.count_nonzero(M) for M in marks]
    if symmetry:
        pivots, V = xp.real(diagonal(be, B)), probes(be, B)
        positive = xp.all(pivots > 0)
        definite = xp.all(pivots * pivots[..., :1] > 0) & _agree(be, _sides(be, B, V))

        def others() -> tuple[Array, Array]:
            of_A, of_C = _sides(be, A, V), _sides(be, C, V)
            return definite & _agree(be, of_A) & _agree(be, of_C), definite & _agree(be, (of_A[0], of_C[1]))

        hermitian, adjoint = be.if_needed(definite, others, lambda: (no, no))
    if n >= MIN_ORDER:
        edge = xp.abs(B[..., 0, :])  # a band leaves its mark on the first row
        filled = xp.min(edge) > 1e-12 * xp.max(edge)
        ranks = [xp.minimum(*(xp.count_nonzero(used) for used in _used(be, M))) for M in marks]
        thin = ranks[0] + ranks[1] <= int(_THIN * n)
    if n >= BAND_ORDER and B.ndim == 2:
        sparse = counts[0] + counts[1] + xp.count_nonzero(B != 0) <= BAND_ENTRIES * n
    diagonals = [count == xp.count_nonzero(diagonal(be, M)) for count, M in zip(counts, marks, strict=True)]
    twin = xp.all(A == C if A.shape == C.shape else dense(be, A) == dense(be, C))
    flags = [~be.any(~good_units), positive, *diagonals, hermitian, adjoint, twin, filled, sparse, thin]
    return eq, xp.stack(flags)


def _sides(be: Backend, M: Array, V: Array) -> tuple[Array, Array]:
    """M V and Mᴴ V, for real V."""
    return times(be, M, V), be.xp.conj(times(be, transposed(M), V))


def _agree(be: Backend, pair: tuple[Array, Array]) -> Array:
    """Whether two matrices are equal up to rounding, row by row."""
    xp, (left, right) = be.xp, pair
    return xp.all(be.row_sums(xp.abs(left - right)) <= 256 * epsilon(be, left) * be.row_sums(xp.abs(left)))


def is_hermitian(be: Backend, M: Array) -> Array:
    return _agree(be, _sides(be, M, probes(be, M)))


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

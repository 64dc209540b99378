"""The first attempt and its fallbacks, cheapest first."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from qme_backends import Array, Backend

from .. import _crossovers as crossovers
from .._batch import Fallback, Status, succeeded
from .._linalg import has
from .check.bound import check_by_bound
from .check.by_refinement import check_from_afar, check_later
from .check.entrywise import check_entrywise
from .check.verdict import Verdict
from .companion import SchurForm
from .methods.base import Method
from .methods.blocks import BlockDoubling
from .methods.cyclic_reduction import CyclicReduction
from .methods.entrywise import Entrywise
from .methods.guess import Guess
from .methods.loop import Iteration
from .methods.low_rank import LowRankReduction
from .methods.mixed import InSingle
from .methods.products import GENERAL, variant_for
from .methods.restart import Restart
from .methods.schur import by_inverted_schur, by_qz
from .options import Task
from .problem import Equation, Problem
from .proposal import Proposal
from .structure import Structure

_BEYOND_HELP = (Status.MAX_ITER, Status.NONFINITE_INPUT, Status.NOT_M_MATRIX)  # each is the caller's to mend
_FEW_ROWS = 1 / 4  # of the order, in A and C together
_ROOTS_MEASURED = (Status.CRITICAL, Status.NOT_MINIMAL)
_NO_GAP_FOUND = (Status.NO_GAP, *_ROOTS_MEASURED)  # another doubling would find the same


class Strategy(NamedTuple):
    name: str
    method: Method | Callable[[Equation], SchurForm | None]  # a function runs on the host, one member at a time
    cannot_help: tuple[Status, ...] = ()  # it is not tried on a member that has failed in one of these ways
    is_rescue: bool = False  # whether it runs unseen: max_iter, history and callback concern the strategy before it
    check: Callable[[Backend, Task, Problem, Proposal], Verdict] = check_by_bound

    def can_help(self, status: Array) -> Array:
        return ~(succeeded(status) | has(status, *_BEYOND_HELP, *self.cannot_help))


_QZ = Strategy("QZ", by_qz, is_rescue=True)


def plan(task: Task) -> list[Strategy]:
    """Only an eager solve has Schur forms. One that calls back to it has no fallback of its own."""
    if task.options.precision == "entrywise":
        return [_entrywise(task)]
    if task.options.method == "qz":
        return [_QZ]
    if task.fallback is Fallback.HOST:
        return _iterations(task)[:1]
    if task.is_eager and task.options.may_use_host:
        return [*_iterations(task), *last_resorts(task)]
    return _iterations(task)


def _iterations(task: Task) -> list[Strategy]:
    options = task.options
    if options.names_an_iteration:
        chosen = [Strategy(options.method, options.iteration, _NO_GAP_FOUND)]
    else:
        chosen = _reductions(task)
    first = chosen[0].method
    assert isinstance(first, Iteration)
    if options.precision == "mixed" and _has_costly_products(task.structure):
        chosen.insert(0, Strategy("mixed", InSingle(first), check=check_from_afar))
    if _may_start_warm(task):
        # Two corrections are cheaper than the general iteration, and one is cheaper than any other.
        is_general = variant_for(task.structure) is GENERAL or options.precision == "mixed"
        chosen.insert(0, Strategy("guess", Guess(reach=1 / 3 if is_general else 1 / 2), check=check_from_afar))
    return chosen


def _reductions(task: Task) -> list[Strategy]:
    options = task.options
    structure = task.structure
    control = options.control
    chosen = []
    # On few columns a correction costs little more than the bound, which the models that have them seldom pass.
    check = check_later if structure.few_columns is not None and not task.is_eager else check_by_bound
    with_dual = options.dual and control.tol is None  # X and Y reach a tol at different steps
    if structure.supports is not None and not control.needs_iterates:
        # The full matrices would have the same iterates, so they are not tried after the blocks.
        chosen.append(Strategy("blocks", BlockDoubling(structure.supports, with_dual), check=check))
    else:
        reduction = partial(CyclicReduction, with_dual=with_dual, shortens_last_step=task.fallback is not Fallback.HOST)
        is_large = structure.order >= crossovers.COMPRESSION_MIN_ORDER or options.expects_low_rank
        if is_large and _may_adapt(task):
            chosen.append(Strategy("low rank", LowRankReduction(structure, with_dual)))  # with Cholesky where it can
        elif structure.is_definite and control.callback is None:  # a callback is not to see a false start
            chosen.append(Strategy("Cholesky", reduction(structure)))  # B may turn out indefinite
        general = reduction(structure.without_symmetry())
        chosen.append(Strategy("cyclic reduction", general, _NO_GAP_FOUND))

    restart = Restart() if structure.supports is None else BlockDoubling(structure.supports, is_restart=True)
    if task.is_eager:
        return [*chosen, Strategy("restart", restart, _NO_GAP_FOUND, is_rescue=True)]
    # A nearly singular pivot can round a narrow gap away, and no Schur form follows to find that out.
    return [*chosen, Strategy("restart", restart, _ROOTS_MEASURED, is_rescue=True, check=check_later)]


def _has_costly_products(structure: Structure) -> bool:
    """With few rows in A or C a solve is little more than two factorisations, and a full residual costs more."""
    if structure.supports is None or structure.few_columns is not None:
        return True
    return sum(support.rank for support in structure.supports) > _FEW_ROWS * structure.order


def _may_start_warm(task: Task) -> bool:
    """Corrections give neither the dual nor the last digit, which the iteration and its refinement do."""
    options = task.options
    is_wanted = task.has_guess and not options.names_an_iteration and _has_costly_products(task.structure)
    return is_wanted and not options.dual and options.precision != "extra"


def last_resorts(task: Task) -> list[Strategy]:
    """Those of an eager solve, after the iterations."""
    options = task.options
    n = task.structure.order
    may_use_qz = n <= crossovers.QZ_MAX_ORDER
    if options.names_an_iteration:
        # The check keeps that method's X, so the roots only judge it, or name the cause.
        return [_QZ._replace(cannot_help=(Status.BREAKDOWN,))] if may_use_qz else []

    chosen = []
    if crossovers.SCHUR_MIN_ORDER <= n <= crossovers.SCHUR_MAX_ORDER:
        chosen.append(Strategy("Schur", by_inverted_schur, is_rescue=True))
    if may_use_qz:
        chosen.append(_QZ)
    if may_use_qz and _may_adapt(task) and options.precision == "standard" and options.control.max_iter is None:
        # For an M-matrix problem that has a gap, and is too badly scaled for the others.
        chosen.append(_entrywise(task)._replace(cannot_help=(*_NO_GAP_FOUND, Status.BREAKDOWN), is_rescue=True))
    return chosen


def _entrywise(task: Task) -> Strategy:
    return Strategy("entrywise", Entrywise(task.structure.A_equals_C), check=check_entrywise)


def _may_adapt(task: Task) -> bool:
    """Whether the solve may choose its steps by the values that it finds."""
    return task.is_eager and task.options.assume != "general" and not task.options.control.needs_iterates

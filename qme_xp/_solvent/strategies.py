"""The rungs: every way to propose an X. `plan` chooses among them."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from qme_backends import Backend

from .._batch import Status
from .._linalg import scalars
from .methods import ITERATIONS
from .methods.blocks import BlockDoubling
from .methods.cyclic_reduction import CyclicReduction
from .methods.entrywise import iterate_entrywise
from .methods.loop import Control, iterate
from .methods.low_rank import LowRankReduction
from .methods.mixed import iterate_mixed
from .methods.qz import by_qz
from .methods.restart import Restart
from .methods.schur import by_schur
from .options import Options
from .problem import Problem
from .proposal import Proposal, Stop
from .structure import Structure


class Runs(Enum):
    COMPILED = auto()  # on the whole batch, in one program with the verifier's bound where there is a compiler
    EAGERLY = auto()  # on the whole batch, reading values as it goes
    ON_HOST = auto()  # on one member at a time, in NumPy and double precision. Its evidence is a Schur form


class Rung(NamedTuple):
    name: str
    propose: Callable[[Backend, Problem, Options, Structure], Proposal]
    cannot_help: tuple[Status, ...] = ()  # it is not tried on a member that has failed in one of these ways
    runs: Runs = Runs.COMPILED
    is_rescue: bool = False  # its steps are not the method's, so the result reports those of the rung before


def _cyclic_reduction(be: Backend, problem: Problem, options: Options, structure: Structure) -> Proposal:
    """With no assumption that could fail."""
    return _cholesky(be, problem, options, structure.without_symmetry())


def _cholesky(be: Backend, problem: Problem, options: Options, structure: Structure) -> Proposal:
    with_dual = options.dual and options.control.tol is None  # X and Y reach a tol at different steps
    return iterate(be, problem, CyclicReduction(structure, with_dual), options.control)


def _low_rank(be: Backend, problem: Problem, options: Options, structure: Structure) -> Proposal:
    return iterate(be, problem, LowRankReduction(structure, options.dual), options.control)


def _blocks(be: Backend, problem: Problem, options: Options, structure: Structure) -> Proposal:
    assert structure.supports is not None
    return iterate(be, problem, BlockDoubling(structure.supports, with_dual=options.dual), options.control)


def _named(be: Backend, problem: Problem, options: Options, structure: Structure) -> Proposal:
    return iterate(be, problem, ITERATIONS[options.method], options.control)


def _mixed(be: Backend, problem: Problem, options: Options, structure: Structure) -> Proposal:
    method = ITERATIONS[options.method] if options.names_an_iteration else CyclicReduction(structure)
    return iterate_mixed(be, problem, method, options.control)


def _restart(be: Backend, problem: Problem, options: Options, structure: Structure) -> Proposal:
    method = Restart() if structure.supports is None else BlockDoubling(structure.supports, is_restart=True)
    return iterate(be, problem, method, Control(tol=options.control.tol))


def _schur(be: Backend, problem: Problem, options: Options, structure: Structure) -> Proposal:
    return by_schur(be, problem)


def _qz(be: Backend, problem: Problem, options: Options, structure: Structure) -> Proposal:
    return by_qz(be, problem)


def _entrywise(be: Backend, problem: Problem, options: Options, structure: Structure) -> Proposal:
    return iterate_entrywise(be, problem, structure.is_twin, options.control)


def _guess(be: Backend, problem: Problem, options: Options, structure: Structure) -> Proposal:
    X = problem.guess
    return Proposal(X, stop=scalars(be, X, Stop.SETTLED.value, be.xp.int32), steps=scalars(be, X, 0, be.xp.int32))


_NO_GAP_FOUND = (Status.NO_GAP, Status.CRITICAL, Status.NOT_MINIMAL)  # another doubling would find the same

CYCLIC_REDUCTION = Rung("cyclic reduction", _cyclic_reduction, cannot_help=_NO_GAP_FOUND)
CHOLESKY = Rung("Cholesky", _cholesky)
LOW_RANK = Rung("low rank", _low_rank, runs=Runs.EAGERLY)
BLOCKS = Rung("blocks", _blocks)
MIXED = Rung("mixed", _mixed)
RESTART = Rung("restart", _restart, cannot_help=_NO_GAP_FOUND, is_rescue=True)
SCHUR = Rung("Schur", _schur, runs=Runs.ON_HOST, is_rescue=True)
QZ = Rung("QZ", _qz, runs=Runs.ON_HOST, is_rescue=True)
ENTRYWISE = Rung("entrywise", _entrywise)
GUESS = Rung("guess", _guess)

# After a named method the verifier keeps that method's X, so the roots only judge it, or name the cause.
QZ_AS_JUDGE = QZ._replace(cannot_help=(Status.BREAKDOWN,))

# For an M-matrix problem that has a gap, in units too wild to undo.
ENTRYWISE_AS_RESCUE = ENTRYWISE._replace(cannot_help=(*_NO_GAP_FOUND, Status.BREAKDOWN), is_rescue=True)


def named(method: str) -> Rung:
    return Rung(method, _named, cannot_help=_NO_GAP_FOUND)

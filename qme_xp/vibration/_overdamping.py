"""Whether one system on the host is overdamped, and then its modes."""

from typing import NoReturn

from .._batch import SolveError, Status
from .._roots import Pairs
from . import _nonsymmetric, _symmetric
from ._host import System
from ._spectrum import describe


class NotOverdampedError(SolveError):
    """The system oscillates, grows, or has slow and fast modes that do not separate.

    It is a `qme_xp.SolveError`. For one system its `solution` is that of the attempt to find the two solvents, or with
    `count` the modes that were found. For a stack it is the result, with NaN for the members that failed.
    """


def flaw_of(system: System) -> str | None:
    """Why the system is not overdamped; None if it is."""
    if system.is_symmetric:
        return _symmetric.flaw_of(system)
    return _nonsymmetric.examine(system).flaw


def require_overdamped(system: System) -> None:
    flaw = flaw_of(system)
    if flaw is not None:
        _refuse(system, flaw)


def overdamped_modes(system: System) -> Pairs:
    if system.is_symmetric:
        require_overdamped(system)
        return _symmetric.real_modes(system)
    pairs, flaw = _nonsymmetric.examine(system)
    if pairs is None:
        assert flaw is not None
        _refuse(system, flaw)
    return pairs


def _refuse(system: System, flaw: str) -> NoReturn:
    """The solver's status says more of a system whose slow and fast modes meet."""
    solution = system.solvents()
    if flaw in (_symmetric.WEAK_DAMPING, _nonsymmetric.NO_GAP):
        if int(solution.status) == Status.CRITICAL:
            flaw = "it is critically damped, or its slow and fast modes meet"
        elif not bool(solution.success):
            flaw = _nonsymmetric.NO_GAP
    found = describe(system.in_double, system.eps)
    raise NotOverdampedError(f"the system is not overdamped: {flaw}. {found}damping='any' takes every system", solution)

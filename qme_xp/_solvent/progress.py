"""The words in which the engine says what it is doing."""

import time

import numpy as np

from qme_backends import Array, Backend

from .._batch import Status, log, succeeded, tally
from .structure import Structure
from .verdict import Verdict

_LONG_CALL_MIN_ORDER = 100  # from here a Schur form takes a second or more


def surveyed(structure: Structure, is_rescaled: bool) -> None:
    if log.is_listening():
        log.info(f"{structure}, {'rescaled' if is_rescaled else 'in the units given'}")


def started(name: str) -> None:
    log.info(f"{name}: started")


def going_to_lapack(name: str, n: int) -> None:
    if n >= _LONG_CALL_MIN_ORDER:
        log.info(f"{name}: one long call to LAPACK at order {2 * n} follows, which cannot be interrupted from Python")


def ended(be: Backend, name: str, since: float, before: Array | None, verdict: Verdict, steps: Array | None) -> None:
    """`before` has the members' statuses, unless this was the first try. `since` is from `time.perf_counter`."""
    if not log.is_listening():
        return
    status = be.to_host(verdict.status)
    is_new = succeeded(status) if before is None else succeeded(status) & ~succeeded(be.to_host(before))
    facts = [f"{time.perf_counter() - since:.3g} s"]
    if steps is not None:
        facts.insert(0, f"{be.to_host(steps).max()} steps")
    if is_new.any():
        facts.append(f"error at most {np.asarray(be.to_host(verdict.error))[is_new].max():.1e}")
    log.info(f"{name}: {tally(status, Status)}{', '.join(facts)}", rung=name, settled=int(is_new.sum()))

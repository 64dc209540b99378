"""The messages in which an eager solve says what it is doing."""

import time

import numpy as np

from qme_backends import Backend

from .._batch import Status, log, succeeded, tally
from .check.verdict import Verdict
from .structure import Structure

_LONG_CALL_MIN_ORDER = 100  # from here a Schur form takes a second or more


def detected(structure: Structure, is_scaled: bool) -> None:
    if log.is_listening():
        log.info(f"{structure}, {'rescaled' if is_scaled else 'in the units given'}")


def started(name: str) -> float:
    """It returns the time, for `ended`."""
    log.info(f"{name}: started")
    return time.perf_counter()


def going_to_lapack(name: str, n: int) -> None:
    if n >= _LONG_CALL_MIN_ORDER:
        log.info(f"{name}: one long call to LAPACK at order {2 * n} follows, which cannot be interrupted from Python")


def ended(
    be: Backend, name: str, since: float, verdict: Verdict, before: Verdict | None = None, *, has_steps: bool = True
) -> None:
    if not log.is_listening():
        return
    status = be.to_host(verdict.status)
    is_new = succeeded(status) if before is None else succeeded(status) & ~succeeded(be.to_host(before.status))
    facts = [f"{time.perf_counter() - since:.3g} s"]
    if has_steps:
        facts.insert(0, f"{be.to_host(verdict.steps).max()} steps")
    if is_new.any():
        facts.append(f"error at most {np.asarray(be.to_host(verdict.error))[is_new].max():.1e}")
    log.info(f"{name}: {tally(status, Status)}{', '.join(facts)}", strategy=name, settled=int(is_new.sum()))

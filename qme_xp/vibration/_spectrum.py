"""The modes of a system with any damping, from its eigenpairs on the host."""

from typing import NoReturn

import numpy as np

from .._batch import Cause, SolveError, Status, memory, report
from .._roots import Quadratic, Spectrum, eigenpairs

_DESCRIBED_ORDER = 300  # above this, finding all roots is too long a wait for an error message
_SPLIT = 10  # rounding splits a double root by up to this many √eps
_SINGULAR = "the system is singular: some degree of freedom has no mass, damping or stiffness to determine its motion"


def spectrum_if_regular(system: Quadratic) -> Spectrum | None:
    memory.require_on_host(system.order, "a Schur form on the host")
    spectrum = eigenpairs(*system.coefficients)
    if spectrum is not None and not spectrum.is_accepted:
        refuse_modes(f"the best has a backward error of {spectrum.error:.1e}")
    return spectrum


def checked_spectrum(system: Quadratic) -> Spectrum:
    spectrum = spectrum_if_regular(system)
    if spectrum is None:
        raise np.linalg.LinAlgError(_SINGULAR)
    return spectrum


def refuse_modes(detail: str) -> NoReturn:
    meaning = (
        "no list of modes was both complete and accurate. The system may be nearly singular, or need another unit of "
        "time"
    )
    refuse(Cause(meaning, detail))


def refuse(cause: Cause) -> NoReturn:
    raise SolveError(report(np.array(Status.INACCURATE), Status, lambda status, first: cause), None)


def describe(system: Quadratic, eps: float) -> str:
    """A sentence on what the roots are, followed by a space; empty if they are not known."""
    if system.order > _DESCRIBED_ORDER:
        return ""
    spectrum = eigenpairs(*system.coefficients)
    if spectrum is None:
        return f"{_SINGULAR.capitalize()}. "
    if not spectrum.is_accepted:
        return ""
    values = spectrum.values[np.isfinite(spectrum.values)]
    noise = _SPLIT * eps**0.5 * np.abs(values)
    counts = {
        "are missing, as M is singular": 2 * system.order - len(values),
        "swing": np.sum(np.abs(values.imag) > noise),
        "grow": np.sum(values.real > noise),
    }
    facts = [f"{count} {fact}" for fact, count in counts.items() if count > 0]
    if len(facts) == 0:
        return "All of its roots are real, and none is positive. "
    return f"Of its {2 * system.order} modes, {' and '.join(facts)}. "

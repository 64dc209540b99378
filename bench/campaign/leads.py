"""Hard walls, band edges, poles and noisy blocks: each result of `leads.solve` is held to its promise."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import mpmath
import numpy as np

import qme_xp

from ..leads import DIGITS, FAMILIES, VANISHING_ETA, Blocks, Lead, adjoint, exact
from .results import Finding, Outcome, Result, Section

# The families with a closed form are drawn more often, as decimation takes most of the time.
_KINDS = (*FAMILIES, *("hard wall", "band edge", "band edge", "band crossing", "edge state") * 2)
_DIGITS = {"complex128": 16, "complex64": 7}
_ROUNDINGS = 256  # of the energy, whose effect the promise allows on top, at a band edge
_NO_CURRENT = 1e-10  # far above what the vanishing eta leaves, and below the velocity at one rounding from an edge


class _Expected(NamedTuple):
    T: np.ndarray
    g: np.ndarray
    sigma: np.ndarray
    V: np.ndarray
    channels: int


def _expected(lead: Lead, shift: float = 0.0) -> _Expected:
    blocks = Blocks(*map(exact, lead.blocks))
    z = mpmath.mpc(mpmath.mpf(lead.energy) + shift, max(lead.eta, VANISHING_ETA))
    g = lead.green(blocks, z)
    V = blocks.H1 - blocks.S1 * z
    T = g @ (adjoint(blocks.H1) - adjoint(blocks.S1) * z)
    roots = mpmath.eig(mpmath.matrix(T.tolist()), right=False) if len(T) > 1 else T[0]
    can_propagate = lead.eta == 0 and np.array_equal(lead.blocks.H0, adjoint(lead.blocks.H0))
    channels = sum(abs(root) > 1 - _NO_CURRENT for root in roots) if can_propagate else 0
    return _Expected(*(M.astype(complex) for M in (T, g, V @ T, V)), channels)


def _error(found: qme_xp.leads.Lead | _Expected, expected: _Expected) -> float:
    norm = np.linalg.norm
    of_T = norm(found.T - expected.T) / norm(expected.T)
    of_g = norm(found.g - expected.g) / norm(expected.g)
    of_sigma = norm(found.sigma - expected.sigma) / (norm(expected.V, 2) * norm(expected.T))
    return float(np.max([of_T, of_g, of_sigma]))


def judge(lead: Lead, dtype: str, has_double_root: bool) -> Finding:
    H0, H1, S0, S1 = lead.blocks
    is_orthogonal = np.array_equal(S0, np.eye(len(S0))) and not S1.any()
    overlaps = {} if is_orthogonal else {"S0": S0, "S1": S1}
    noisy = (H0 + lead.noise).astype(dtype)
    found = qme_xp.leads.solve(noisy, H1, lead.energy, eta=lead.eta, throw=False, **overlaps)
    if not found.success:
        return Finding(Outcome.REFUSED)

    eps = float(np.finfo(dtype).eps)
    expected = _expected(lead)
    error = _error(found, expected)
    if error <= 4 * math.sqrt(eps) and found.channels == expected.channels:
        return Finding(Outcome.RIGHT, error)
    # At eta = 0 the work is in double precision. Above, only forming the equation rounds the energy.
    rounding = max(1, abs(lead.energy)) * (np.finfo(float).eps if lead.eta == 0 else eps)
    if has_double_root and lead.eta == 0:
        rounding *= _ROUNDINGS
    nearby = [_expected(lead, shift) for shift in (-rounding, rounding)]
    is_near = error <= 4 * math.sqrt(eps) + max(_error(other, expected) for other in nearby)
    counts = [other.channels for other in (expected, *nearby)]
    return Finding(Outcome.RIGHT if is_near and min(counts) <= found.channels <= max(counts) else Outcome.WRONG, error)


def draw(seed: int) -> tuple[str, str, Lead]:
    """The kind, the dtype, and the lead as that dtype stores it."""
    rng = np.random.default_rng(seed)
    kind = _KINDS[seed % len(_KINDS)]
    dtype = "complex64" if rng.random() < 0.2 else "complex128"
    lead = FAMILIES[kind](rng, _DIGITS[dtype])
    real = np.finfo(dtype).dtype.type
    blocks = Blocks(*(M.astype(dtype) for M in lead.blocks))
    return kind, dtype, lead._replace(blocks=blocks, energy=float(real(lead.energy)), eta=float(real(lead.eta)))


def _run(seed: int) -> Iterator[Result]:
    kind, dtype, lead = draw(seed)
    with mpmath.workdps(DIGITS):
        finding = judge(lead, dtype, has_double_root=kind in ("band edge", "band crossing"))
    call = "leads.solve, eta = 0" if lead.eta == 0 else "leads.solve, eta > 0"
    yield Result(seed, kind, dtype, len(lead.blocks.H0), call, finding)


LEADS = Section(name="leads", run=_run, seeds=range(70_000, 72_090))

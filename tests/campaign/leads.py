"""Hard walls, band edges, poles, noisy blocks, low rank and folding: each result of `leads` is held to its promise."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import mpmath
import numpy as np
import scipy.linalg

import qme_xp

from ..leads.oracles import (
    DIGITS,
    FAMILIES,
    FOLDED_FAMILIES,
    LOW_RANK_FAMILIES,
    VANISHING_ETA,
    Blocks,
    Lead,
    adjoint,
    exact,
)
from ..reference import companion
from .judge import by_qz, promise
from .results import Finding, Outcome, Result, Section

# The families with a closed form are drawn more often, as decimation takes most of the time.
_KINDS = (*FAMILIES, *("hard wall", "band edge", "band edge", "band crossing", "edge state") * 2)
_LOW_RANK_KINDS = (*LOW_RANK_FAMILIES, "low rank")
_LOW_RANK_SEEDS = range(72_090, 72_410)
_FOLDED_KINDS = (*FOLDED_FAMILIES, "folded lattice")
_FOLDED_SEEDS = range(72_410, 72_650)
_DOUBLE_ROOTS = ("band edge", "band crossing", "low rank, crossing", *FOLDED_FAMILIES)
_AT_AN_EDGE = 1e-5  # the root of a long layer, a few hundred roundings from a band edge
_NO_RANK = 1e-50  # of the largest entry: what elimination leaves of a matrix of low rank, in mpmath's digits
_FEW_SITES = 8  # up to here mpmath's eigenvalues are quick
_DIGITS = {"complex128": 16, "complex64": 7}
_ROUNDINGS = 256  # of the energy, whose effect the promise allows on top, at a band edge
_NO_DECAY = 1e-16  # far above what the vanishing eta leaves, and below the decay within the narrowest gap


class _Expected(NamedTuple):
    T: np.ndarray
    g: np.ndarray
    sigma: np.ndarray
    V: np.ndarray
    channels: int
    roots: np.ndarray


def _expected(lead: Lead, shift: float = 0.0) -> _Expected:
    blocks = Blocks(*map(exact, lead.blocks))
    z = mpmath.mpc(mpmath.mpf(lead.energy) + shift, max(lead.eta, VANISHING_ETA))
    g = lead.green(blocks, z)
    V = blocks.H1 - blocks.S1 * z
    T = g @ (adjoint(blocks.H1) - adjoint(blocks.S1) * z)
    core = T if len(T) <= _FEW_SITES else _core(T)
    roots = mpmath.eig(mpmath.matrix(core.tolist()), right=False) if len(core) > 1 else core[0]
    channels = sum(1 - abs(root) < _NO_DECAY for root in roots) if _can_propagate(lead) else 0
    return _Expected(*(M.astype(complex) for M in (T, g, V @ T, V)), channels, np.array(roots, complex))


def _can_propagate(lead: Lead) -> bool:
    return lead.eta == 0 and np.array_equal(lead.blocks.H0, adjoint(lead.blocks.H0))


def _core(T: np.ndarray) -> np.ndarray:
    """U L for T = L U, which has its nonzero eigenvalues and the order of its rank."""
    columns = []
    rows = []
    floor = _NO_RANK * np.abs(T).max()
    while np.abs(T).max() > floor:
        i, j = np.unravel_index(np.abs(T).argmax(), T.shape)
        columns.append(T[:, j] / T[i, j])
        rows.append(T[i])
        T = T - np.outer(columns[-1], rows[-1])
    return np.array(rows) @ np.array(columns).T


def _error(found: qme_xp.leads.Lead | _Expected, expected: _Expected) -> float:
    norm = np.linalg.norm
    of_T = norm(found.T - expected.T) / norm(expected.T)
    of_g = norm(found.g - expected.g) / norm(expected.g)
    of_sigma = norm(found.sigma - expected.sigma) / (norm(expected.V, 2) * norm(expected.T))
    return float(np.max([of_T, of_g, of_sigma]))


def _by_scipy(lead: Lead, dtype: str) -> _Expected | None:
    """By ordered QZ where every mode decays, and otherwise from the pencil's eigenvectors and their currents."""
    H0, H1, S0, S1 = lead.blocks
    z = complex(lead.energy, lead.eta)
    V, B, C = (M.astype(dtype) for M in (H1 - z * S1, H0 + lead.noise - z * S0, adjoint(H1) - z * adjoint(S1)))
    n = len(B)
    roots = np.zeros(0)
    try:
        if _can_propagate(lead):
            roots, U = scipy.linalg.eig(*companion(V, B, C))
            is_undamped = np.abs(np.abs(roots) - 1) < promise(dtype)
            currents = -np.sum(U[:n].conj() * (V @ U[n:]), axis=0).imag
            U = U[:, np.where(is_undamped, currents > 0, np.abs(roots) < 1)]
            roots = roots[is_undamped & (currents > 0)]
            T = U[n:] @ np.linalg.inv(U[:n])
        else:
            T = by_qz(V, B, C)
        return _Expected(T, np.linalg.inv(-B - V @ T), V @ T, V, len(roots), roots)
    except np.linalg.LinAlgError:  # also where there are not n modes
        return None


def _scipy_solves(lead: Lead, dtype: str, expected: _Expected) -> bool:
    with np.errstate(all="ignore"):
        found = _by_scipy(lead, dtype)
        return found is not None and found.channels == expected.channels and _error(found, expected) <= promise(dtype)


def _arguments(lead: Lead, dtype: str) -> dict[str, np.ndarray | float]:
    H0, H1, S0, S1 = lead.blocks
    is_orthogonal = np.array_equal(S0, np.eye(len(S0))) and not S1.any()
    overlaps = {} if is_orthogonal else {"S0": S0, "S1": S1}
    return {"H0": (H0 + lead.noise).astype(dtype), "H1": H1, "energy": lead.energy, **overlaps}


def judge(lead: Lead, dtype: str, shifted: Callable[[float], _Expected], has_double_root: bool) -> Finding:
    found = qme_xp.leads.solve(**_arguments(lead, dtype), eta=lead.eta, throw=False)
    if not found.success:
        return Finding(Outcome.REFUSED)

    eps = float(np.finfo(dtype).eps)
    expected = shifted(0.0)
    error = _error(found, expected)
    if error <= 4 * math.sqrt(eps) and found.channels == expected.channels:
        return Finding(Outcome.RIGHT, error)
    # At eta = 0 the work is in double precision. Above, only forming the equation rounds the energy.
    rounding = max(1, abs(lead.energy)) * (np.finfo(float).eps if lead.eta == 0 else eps)
    if has_double_root and lead.eta == 0:
        rounding *= _ROUNDINGS
    nearby = [shifted(shift) for shift in (-rounding, rounding)]
    is_near = error <= 4 * math.sqrt(eps) + max(_error(other, expected) for other in nearby)
    counts = [other.channels for other in (expected, *nearby)]
    return Finding(Outcome.RIGHT if is_near and min(counts) <= found.channels <= max(counts) else Outcome.WRONG, error)


def judge_modes(lead: Lead, dtype: str, shifted: Callable[[float], _Expected]) -> Finding:
    """Their number, and each momentum against the roots of T."""
    try:
        found = qme_xp.leads.modes(**_arguments(lead, dtype))
    except qme_xp.SolveError:
        return Finding(Outcome.REFUSED)

    def finding(references: list[_Expected]) -> Finding:
        roots = np.concatenate([reference.roots for reference in references])
        error = float(np.abs(np.exp(1j * found.momenta.astype(float))[:, None] - roots).min(axis=1).max(initial=0))
        counts = [reference.channels for reference in references]
        is_right = error <= 4 * math.sqrt(np.finfo(dtype).eps) and min(counts) <= len(found.momenta) <= max(counts)
        return Finding(Outcome.RIGHT if is_right else Outcome.WRONG, error)

    first = finding([shifted(0.0)])
    rounding = _ROUNDINGS * max(1, abs(lead.energy)) * np.finfo(float).eps
    return (
        first if first.outcome == Outcome.RIGHT else finding([shifted(shift) for shift in (-rounding, 0.0, rounding)])
    )


def draw(seed: int) -> tuple[str, str, Lead]:
    """The kind, the dtype, and the lead as that dtype stores it."""
    rng = np.random.default_rng(seed)
    kinds = _LOW_RANK_KINDS if seed in _LOW_RANK_SEEDS else _FOLDED_KINDS if seed in _FOLDED_SEEDS else _KINDS
    kind = kinds[seed % len(kinds)]
    dtype = "complex64" if rng.random() < 0.2 else "complex128"
    lead = (FAMILIES | LOW_RANK_FAMILIES | FOLDED_FAMILIES)[kind](rng, _DIGITS[dtype])
    real = np.finfo(dtype).dtype.type
    blocks = Blocks(*(M.astype(dtype) for M in lead.blocks))
    return kind, dtype, lead._replace(blocks=blocks, energy=float(real(lead.energy)), eta=float(real(lead.eta)))


def _run(seed: int) -> Iterator[Result]:
    kind, dtype, lead = draw(seed)
    shifted = cache(partial(_expected, lead))
    call = "leads.solve, eta = 0" if lead.eta == 0 else "leads.solve, eta > 0"
    with mpmath.workdps(DIGITS):
        # A level of one long chain may be the band edge of another, where the root is ±1.
        meets_an_edge = kind == "low rank" and bool(np.abs(shifted(0.0).roots ** 2 - 1).min() < _AT_AN_EDGE)
        findings = {call: judge(lead, dtype, shifted, has_double_root=kind in _DOUBLE_ROOTS or meets_an_edge)}
        if _can_propagate(lead):
            findings["leads.modes"] = judge_modes(lead, dtype, shifted)
        scipy_solves = _scipy_solves(lead, dtype, shifted(0.0))
    for call, finding in findings.items():
        yield Result(seed, kind, dtype, len(lead.blocks.H0), call, finding._replace(scipy_solves=scipy_solves))


LEADS = Section(name="leads", run=_run, seeds=range(70_000, _FOLDED_SEEDS.stop), must_solve=False)

"""The check of a lead's g on the full equation. If the hopping has low rank, it takes thin products alone.

The Green's function solves (−B − V g C) g = I. If a proposed g misses that by R, Newton's correction solves
D = g R + (g V) D (C g). The contacts Q are orthonormal columns with V ≈ Q v Qᴴ and C ≈ Q c Qᴴ. So only Y = Qᴴ D Q
feeds back, and with γ = Qᴴ g Q it solves Stein's small equation

    Y = Qᴴ g R Q + (γ v) Y (c γ).

R is exact, and of V and C as they are given. What Q leaves out of them enters only that operator, where it is weighed
with the terms of second order. The roots of T are those of c γ, and those left out are the reciprocals of γ v's.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend

from .._batch import for_each_member, harmless_unless, judge
from .._linalg import (
    EPS,
    Doubled,
    adjoint,
    compiled,
    dot,
    doubled_sum,
    doubled_terms,
    each,
    epsilon,
    noise,
    norm,
    norm_inf,
    power_of_two,
    probes,
    stacked_like,
    triangular,
)
from .._solvent import CONTRACTION
from .._stein import sum_series
from ._check import FLUX_NOISE, RESOLUTIONS, Surface

_CAUTION = 4  # for norms that are taken from probes
_RESOLUTION = RESOLUTIONS[-1]  # roots that may be one are left to the check of the full pencil


class Proposed(NamedTuple):
    """The equation, a g for it, and its contacts. All have one batch shape."""

    V: Array
    B: Array
    C: Array
    g: Array
    Q: Array


class _Linearised(NamedTuple):
    """In a unit of energy that makes V of size one."""

    g: Array
    T: Array
    gQ: Array
    Qg_probes: Array  # Qᴴ g times the probes
    gamma: Array
    v: Array
    c: Array
    on_contacts: Array  # g R Q
    on_probes: Array  # g R times the probes
    source: Array  # Qᴴ g R Q
    defect: Array  # ‖R‖
    residual: Array  # the same, relative to its terms
    left_out: Array  # the norm of what Q misses of V and C, and no less than their rounding


class _Stein(NamedTuple):
    """The small equation, solved on the host."""

    Y: np.ndarray
    amplification: Array  # about the Frobenius norm of the inverse operator
    left_roots: np.ndarray  # of −γ v
    roots: np.ndarray  # of c γ


@compiled
def judge_decaying_contacts(be: Backend, proposed: Proposed) -> Surface:
    """Where every mode decays. The series converges exactly when T is minimal."""
    linear = _linearise(be, proposed)
    series = sum_series(be, be.matmul(linear.gamma, linear.v), linear.source, be.matmul(linear.c, linear.gamma))
    status = _status(be, linear, _error(be, linear, series.D, amplification=1 + series.growth))
    return Surface(linear.T, proposed.g, channels=be.xp.zeros_like(status), status=status)


def judge_outgoing_contacts(proposed: Proposed) -> Surface:
    """At real energies, on the host. The current shows the modes to be the retarded ones, as in `judge_outgoing`."""
    linear = _linearise(HOST, proposed)
    m = proposed.Q.shape[-1]
    operands = (dot(-linear.gamma, linear.v), dot(linear.c, linear.gamma), linear.source)
    is_finite = np.isfinite(sum(operands)).all(axis=(-2, -1))
    nothing = np.full_like(linear.source, math.nan)
    solve = partial(_solve_stein, noise(HOST, linear.source, m))
    unsolved = _Stein(nothing, nothing[..., 0, 0].real, nothing[..., 0], nothing[..., 0])
    stein = for_each_member(HOST, is_finite, solve, operands, unsolved)
    error = _error(HOST, linear, stein.Y, stein.amplification)

    pivots = 1 + stein.left_roots[..., None] * stein.roots[..., None, :]
    is_resolved = np.abs(pivots).min(axis=(-2, -1)) > _RESOLUTION
    flow = harmless_unless(HOST, is_finite, dot(linear.v, linear.gamma, linear.c), 0.0)
    currents = HOST.xp.linalg.eigvalsh(1j * (flow - adjoint(HOST, flow)))
    rounding_floor = norm(HOST, stein.Y) * norm(HOST, linear.v) + linear.left_out * norm(HOST, linear.g)
    faintest = FLUX_NOISE * (rounding_floor + m * EPS * norm(HOST, linear.gamma)) * norm(HOST, linear.c)
    flowing = np.sum(currents > faintest[..., None], axis=-1)
    # A root this near the circle, and not on it, has a partner that it is not resolved from.
    moduli = np.abs(stein.roots)
    undamped = np.sum(moduli > 1 - _RESOLUTION / 4, axis=-1)
    is_retarded = (currents[..., 0] >= -faintest) & (moduli.max(axis=-1) < 1 + _RESOLUTION / 4)
    is_sound = is_resolved & is_retarded & (flowing == undamped)
    return Surface(linear.T, proposed.g, flowing, _status(HOST, linear, np.where(is_sound, error, math.inf)))


def _solve_stein(trial: np.ndarray, A: np.ndarray, X: np.ndarray, source: np.ndarray) -> _Stein:
    """Y + A Y X = source, for one member. The random `trial` shows how much the equation magnifies."""
    forms = triangular(None, A, X)
    amplification = np.linalg.norm(forms.solve(trial)) / np.linalg.norm(trial) * len(A)
    return _Stein(forms.solve(source), amplification, forms.T.diagonal(), forms.U.diagonal())


def _linearise(be: Backend, proposed: Proposed) -> _Linearised:
    mul = be.matmul
    unit = each(power_of_two(be, norm_inf(be, proposed.V)))  # keeps the squares in range
    V, B, C = (M * (1 / unit) for M in (proposed.V, proposed.B, proposed.C))
    g = proposed.g * unit
    Q = proposed.Q
    Qh = adjoint(be, Q)
    m = Q.shape[-1]
    P = stacked_like(be, probes(be, g), g)
    R = _residual_on(be, Proposed(V, B, C, g, Q), be.xp.concat([Q, P], axis=-1))
    gR = mul(g, R)
    gQ = mul(g, Q)
    v = mul(Qh, mul(V, Q))
    c = mul(Qh, mul(C, Q))
    T = mul(g, C)

    QP = mul(Qh, P)
    missed = norm(be, mul(V, P) - mul(Q, mul(v, QP))) + norm(be, mul(C, P) - mul(Q, mul(c, QP)))
    defect = norm(be, R[..., m:])
    return _Linearised(
        g=g,
        T=T,
        gQ=gQ,
        Qg_probes=mul(Qh, mul(g, P)),
        gamma=mul(Qh, gQ),
        v=v,
        c=c,
        on_contacts=gR[..., :m],
        on_probes=gR[..., m:],
        source=mul(Qh, gR[..., :m]),
        defect=defect,
        residual=defect / ((norm_inf(be, B) + norm_inf(be, V) * norm_inf(be, T)) * norm(be, g)),
        left_out=missed + epsilon(be, g) * (norm(be, v) + norm(be, c)),
    )


def _residual_on(be: Backend, proposed: Proposed, X: Array) -> Array:
    """(I + B g + V g C g) X, rounded only at the end."""
    gX = doubled_sum(doubled_terms(be, proposed.g, Doubled(X, be.xp.zeros_like(X))))
    CgX = doubled_sum(doubled_terms(be, proposed.C, gX))
    gCgX = doubled_sum(doubled_terms(be, proposed.g, CgX))
    total = doubled_sum(iter([X]), doubled_terms(be, proposed.B, gX), doubled_terms(be, proposed.V, gCgX))
    return total.high + total.low


def _error(be: Backend, linear: _Linearised, Y: Array, amplification: Array) -> Array:
    """The larger of g's and T's, relative. It is infinite unless the first order can be relied on."""
    mul = be.matmul
    fed_back = mul(linear.gQ, mul(mul(linear.v, Y), linear.c))
    of_g = norm(be, linear.on_probes + mul(fed_back, linear.Qg_probes))
    on_contacts = linear.on_contacts + mul(fed_back, linear.gamma)
    size = norm(be, linear.g)
    rounding = epsilon(be, Y) * size * norm(be, linear.c)  # of the product g C
    of_T = norm(be, mul(on_contacts, linear.c)) + of_g * linear.left_out + rounding

    # How far the operator may be from that at the solution.
    p = norm(be, mul(linear.gamma, linear.v))
    x = norm(be, mul(linear.c, linear.gamma))
    of_p = norm(be, mul(Y, linear.v)) + size * linear.left_out
    of_x = norm(be, mul(linear.c, Y)) + size * linear.left_out
    drift = of_p * (x + of_x) + p * of_x + linear.defect * (1 + p * x)
    is_reliable = _CAUTION * amplification * drift <= CONTRACTION
    return be.xp.where(is_reliable, _CAUTION * be.xp.maximum(of_g / size, of_T / norm(be, linear.T)), math.inf)


def _status(be: Backend, linear: _Linearised, error: Array) -> Array:
    return judge(be, epsilon(be, linear.g), linear.residual, error)

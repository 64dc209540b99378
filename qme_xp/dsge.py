"""Linear rational-expectations models: the policy, the shocks' impact, and the verdict of Blanchard and Kahn."""

import math
from dataclasses import dataclass
from enum import IntEnum
from numbers import Real
from typing import Any

import numpy as np

from qme_backends import HOST, Array, Backend

from ._accuracy.clearance import clearance
from ._api import arguments
from ._api.inputs import as_numbers, backend_for, common_dtype, convert, prepare, require_finite
from ._api.solve import solve as _solve
from ._engine import QZ_MAX_ORDER, eigenpairs
from ._equation.companion import balanced
from ._equation.failures import members
from ._equation.problem import equation
from ._equation.results import Result, SolveError, Status, describe, tally
from ._equation.scaling import Keep, equilibrate
from ._linalg.dtypes import EPS, epsilon, is_complex, is_single
from ._linalg.scalars import each, first_that_holds, scalars, unboxed

__all__ = ["Model", "Verdict", "solve"]

_NEAREST = 4  # roots whose distance from the threshold is tested


class Verdict(IntEnum):
    """Whether a model has exactly one stable solution."""

    DETERMINATE = 0
    INDETERMINATE = 1
    NO_STABLE_SOLUTION = 2
    RANK_FAILURE = 3
    UNDECIDED = 4


_MEANINGS = {
    Verdict.INDETERMINATE: "there are too many stable roots, so the model has many stable solutions",
    Verdict.NO_STABLE_SOLUTION: "there are too few stable roots, so every solution explodes",
    Verdict.RANK_FAILURE: "the rank condition fails: the stable roots do not determine the variables",
    Verdict.UNDECIDED: (
        "this precision cannot decide: a root is too close to the threshold for its multiplicity, or the solution is "
        "too sensitive. Move the threshold, or use double precision"
    ),
}


@dataclass(frozen=True, repr=False, eq=False)
class Model(Result):
    """The solution ``y = P y₋ + Q e``. P and Q are NaN unless the model is determinate.

    Attributes
    ----------
    P : (..., n, n) array
    Q : (..., n, k) array, or None without `shock`
    verdict : integer array
        A `Verdict` for each member.
    stable : integer array
        How many of the 2n roots lie within the threshold, of which n are needed; −1 if they were not counted.
    success : boolean array
        Whether the verdict is ``DETERMINATE``.
    """

    P: Array
    Q: Array | None
    verdict: Array
    stable: Array
    success: Array

    def __repr__(self) -> str:
        return f"Model({tally(self.verdict, Verdict)}{describe('P', self.P)}, {describe('Q', self.Q)})"


def solve(
    lead: Any, current: Any, lag: Any, shock: Any = None, *, threshold: float = 1 + 1e-6, throw: bool = True
) -> Model:
    """Solve ``lead E[y'] + current y + lag y₋ + shock e = 0``.

    It runs under `jit`, `vmap` and `grad`. There a draw that is not determinate may be called ``UNDECIDED``, and it
    leaves the values and gradients of the other draws alone.

    Parameters
    ----------
    lead, current, lag : scalar, (n,) or (..., n, n)
        As the coefficients of `qme_xp.solve`.
    shock : (n,) or (..., n, k), optional
        A vector is one shock, and gives a Q of shape (..., n).
    threshold : float
        Roots up to this modulus are stable, so that by default unit roots are.
    throw : bool
        Whether a model that is not determinate raises `qme_xp.SolveError`, whose ``solution`` is the `Model`.

    Examples
    --------
    >>> model = solve(0.5, -1, 0.375, shock=[1])
    >>> model.P.round(12), model.Q.round(12)
    (array([[0.5]]), array([1.33333333]))
    """
    throw = arguments.flag("throw", throw)
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 0 < float(threshold) < math.inf:
        raise ValueError(f"threshold must be a positive Python number; got {threshold!r}")
    blocks = {name: as_numbers(name, value) for name, value in {"lead": lead, "current": current, "lag": lag}.items()}
    shocks = {} if shock is None else {"shock": as_numbers("shock", shock)}
    operands = prepare(blocks, backend_for(blocks, shocks))
    be, (A, B, C) = operands.be, operands.dense()
    xp, n = be.xp, B.shape[-1]
    require_finite(be, {} if operands.batch else dict(zip(blocks, (A, B, C), strict=True)))
    with be.scope():
        solution = _solve(A, B, C, throw=False)
        constants = tuple(be.detach(M) for M in (A, B, C, solution.X))
        verdict, stable = be.run(_count, float(threshold), *constants, solution.success)
        nearest, eager = scalars(be, B, math.nan), be.can_read(verdict, A, B, C)
        if eager and n <= QZ_MAX_ORDER and bool(xp.any(verdict != 0)):
            like = verdict, stable, nearest
            known = (*constants[:3], solution.status, verdict, stable)
            verdict, stable, nearest = be.on_host(lambda *arrays: _by_roots(float(threshold), *arrays), like, *known)
        success = verdict == 0
        # A bad draw is replaced by a harmless one, so that its NaN reaches no other's derivative.
        P, Q = xp.where(each(success), solution.X, 0.0), None
        if shocks:
            W = xp.where(each(success), be.matmul(xp.where(each(success), A, 0.0), P) + B, be.eye(n, B.dtype))
            Q = _impact(be, W, shocks["shock"], success)
        be.register(Model)
        model = Model(xp.where(each(success), P, math.nan), Q, unboxed(verdict), unboxed(stable), unboxed(success))
    if throw and eager and (codes := be.to_host(model.verdict)).any():
        raise SolveError(_explain(codes, be.to_host(stable), be.to_host(nearest), n, threshold), model)
    return model


def _impact(be: Backend, W: Array, shock: Any, success: Array) -> Array:
    """Q = −(lead P + current)⁻¹ shock."""
    xp, n = be.xp, W.shape[-1]
    kind = "complex" if is_complex(be, W) or common_dtype(be, {"shock": shock}).startswith("complex") else "float"
    dtype = f"{kind}{(32 if is_single(be, W) else 64) * (2 if kind == 'complex' else 1)}"
    shock = convert(be, shock.toarray() if hasattr(shock, "toarray") else shock, dtype)
    columns = shock * be.eye(n, shock.dtype) if shock.ndim == 0 else shock[:, None] if shock.ndim == 1 else shock
    if columns.shape[-2] != n:
        raise ValueError(f"shock must have a row for each of the {n} equations; got shape {tuple(shock.shape)}")
    require_finite(be, {} if columns.ndim > 2 else {"shock": columns})
    batch = np.broadcast_shapes(tuple(W.shape[:-2]), tuple(columns.shape[:-2]))
    W, columns = (xp.broadcast_to(M, (*batch, *M.shape[-2:])) for M in (xp.astype(W, shock.dtype), columns))
    Q = xp.where(each(success), be.factor(W)(-xp.where(each(success), columns, 0.0)), math.nan)
    return Q[..., 0] if shock.ndim == 1 else Q


def _count(be: Backend, threshold: float, A: Array, B: Array, C: Array, P: Array, solved: Array) -> tuple[Array, Array]:
    """The verdict from a verified solvent, whose roots are its eigenvalues and those of −(A P + B)⁻¹ A inverted."""
    xp, n, good = be.xp, B.shape[-1], each(solved)
    problem = equilibrate(be, Keep(roots=True), equation(be, A, B, C))
    (A, B, C, _), P = problem.scaled, problem.to_scaled(P)
    W = be.matmul(A, P) + B
    both = xp.stack([P, -be.factor(W)(A)])
    values = be.eigvals(xp.where(good & xp.isfinite(both), both, 0.0))
    roots = xp.concat([values[0, ...], xp.where(values[1, ...] == 0, math.inf, 1 / values[1, ...])], axis=-1)
    stable = xp.sum(xp.astype(xp.abs(roots) <= threshold, xp.int32), axis=-1, dtype=xp.int32)
    in_norm, by_entry = clearance(be, (A, B, C), roots, scalars(be, B, threshold), _NEAREST)
    # They are exactly the roots of an equation that is off by the residual, and by the eigenvalues' own rounding.
    off = be.norm_inf(be.matmul(W, P) + C) + epsilon(be, B) * be.norm_inf(
        be.matmul(xp.abs(W), xp.abs(P)) + xp.abs(A) + xp.abs(C)
    )
    counted = in_norm * be.norm_inf(xp.abs(A) + xp.abs(B) + xp.abs(C)) > off
    # Rounding scatters a multiple root about its place. So if the pattern of the entries keeps it clear of the
    # threshold, as in a chain of unit roots, it is on the side where all its copies were found.
    counted = solved & (counted | ((stable == n) & (by_entry > 16 * epsilon(be, B))))
    cases = [
        (~counted, Verdict.UNDECIDED),
        (stable > n, Verdict.INDETERMINATE),
        (stable < n, Verdict.NO_STABLE_SOLUTION),
    ]
    return first_that_holds(be, cases, Verdict.DETERMINATE), xp.where(counted, stable, -1)


def _by_roots(threshold: float, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The verdict, the count and the modulus nearest to the threshold, for the members not yet found determinate."""
    *stacks, status = arrays[:4]
    verdict, stable, nearest = np.array(arrays[4]), np.array(arrays[5]), np.full(status.shape, math.nan)
    for member in map(tuple, np.argwhere((verdict != 0) & (status != Status.NONFINITE_INPUT))):
        given = [M[member] for M in stacks]
        if (pairs := eigenpairs(*given)) is None:
            verdict[member], stable[member] = Verdict.RANK_FAILURE, -1
            continue
        moduli, n = np.abs(pairs.values), len(given[1])
        stable[member], nearest[member] = np.sum(moduli <= threshold), moduli[np.argmin(np.abs(moduli - threshold))]
        scaled, units = balanced(*given, radius=threshold)[1:]
        roots, radius = pairs.values / units.roots, threshold / units.roots  # type: ignore[union-attr]
        in_norm, by_entry = clearance(HOST, scaled[:3], roots, radius, 4 * _NEAREST)
        if not (in_norm > EPS and by_entry > epsilon(HOST, given[1]) / 2):
            verdict[member] = Verdict.UNDECIDED
        elif stable[member] != n:
            verdict[member] = Verdict.INDETERMINATE if stable[member] > n else Verdict.NO_STABLE_SOLUTION
        elif status[member] in (Status.NO_SOLVENT, Status.NOT_MINIMAL):
            verdict[member] = Verdict.RANK_FAILURE
        else:
            verdict[member] = Verdict.UNDECIDED if status[member] else Verdict.DETERMINATE
    return verdict, stable, nearest


def _explain(codes: np.ndarray, stable: np.ndarray, nearest: np.ndarray, n: int, threshold: float) -> str:
    lines = []
    for code in map(Verdict, np.unique(codes[codes != 0]).tolist()):
        count, modulus = (x[codes == code][0] for x in (stable, nearest))
        found = f"{count} stable roots were found and {n} are needed"
        if count < 0:
            redundant = code == Verdict.RANK_FAILURE
            found = (
                "An equation is redundant, or a variable is in none" if redundant else "The roots could not be counted"
            )
        elif not np.isnan(modulus):
            found += f"; the root nearest to the threshold {threshold:.9g} has modulus {modulus:.9g}"
        lines.append(f"{code.name}{members(codes == code, 'draws')}: {_MEANINGS[code]}. {found}.")
    return "\n".join(lines)

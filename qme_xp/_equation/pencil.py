"""The companion pencil of one equation on the host, and its ordered generalised Schur form.

With M = [[0, I], [−C, −B]] and N = diag(I, A), the roots are the eigenvalues of M − z N, and X is a solvent just
when the columns of [I; X] span a deflating subspace.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST, Array, Backend

from .matrix import dense, each, epsilon, to_double
from .problem import Problem, Units, equation
from .scaling import equilibrate

EPS = float(np.finfo(float).eps)
NARROW = 2000  # a relative gap below this many eps may be nothing but the rounding of the data
WIDE = 1.05  # a ratio of moduli that is never called a tie
NEAREST = 24  # roots whose distance from a circle is tested


def companion(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n = len(B)
    M, N = np.eye(2 * n, k=n, dtype=B.dtype), np.eye(2 * n, dtype=B.dtype)
    M[n:, :n], M[n:, n:], N[n:, n:] = -C, -B, A
    return M, N


def balanced(A: np.ndarray, B: np.ndarray, C: np.ndarray, *, radius: float | None = None) -> Problem:
    """The problem in double precision, equilibrated, and with roots of modulus `radius` brought to one.

    By default A and C get equal norms (Fan, Lin and Van Dooren). The largest coefficient has norm about one.
    """
    given = equation(HOST, *(to_double(HOST, dense(HOST, M)) for M in (A, B, C)))
    _, scaled, units = equilibrate(HOST, (False, False), given)
    assert units is not None
    a, b, c = scaled.norms
    guess = (c / a) ** 0.5 if a and c else c / b if c else b / a
    roots = HOST.power_of_two(np.float64(guess if radius is None else radius / units.roots))
    units = Units(units.rows / HOST.power_of_two(max(a * roots, b, c / roots)), units.columns, units.roots * roots)
    return Problem(given, equation(HOST, *map(units.coefficient, given[:3], (1, 0, -1))), units)


def is_singular(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> bool:
    """Whether A z² + B z + C is singular to rounding at unrelated points of every size that the norms suggest."""
    a, b, c = (np.linalg.norm(M) for M in (A, B, C))
    radii = [r for r in (np.float64(1), c / b, b / a, np.float64(1 / 37), np.float64(41)) if 0 < r < math.inf]
    for k, r in enumerate(radii):
        z = r * np.exp(1j * (1 + k))
        size = np.abs(A) * r * r + np.abs(B) * r + np.abs(C)
        rows = HOST.power_of_two(size.max(axis=1, keepdims=True))
        columns = HOST.power_of_two((size / rows).max(axis=0, keepdims=True))
        values = scipy.linalg.svdvals(((A * z + B) * z + C) / rows / columns, check_finite=False)
        if values[-1] > 4 * math.sqrt(len(B)) * EPS * max(1, values[0]):
            return False
    return True


def clearance(
    be: Backend, coefficients: tuple[Array, ...], roots: Array, radius: Array, count: int
) -> tuple[Array, Array]:
    """The least relative change in the coefficients that could put a root on the circle |z| = `radius`.

    The first answer is for changes in norm, and the second for changes of each entry relative to itself. They are
    1 / (‖Q⁻¹‖ ‖S‖) and a lower bound on 1 / ρ(|Q⁻¹| S), for Q = A z² + B z + C and S = |A| r² + |B| r + |C|, at
    the points next to the `count` nearest roots. Unlike condition numbers, they hold for multiple roots too.
    """
    xp, r = be.xp, each(radius)
    A, B, C = (xp.astype(dense(be, M), roots.dtype) for M in coefficients)
    size, moduli = (xp.abs(A) * r + xp.abs(B)) * r + xp.abs(C), xp.abs(roots)
    usable = (moduli > 0) & xp.isfinite(moduli)
    distance = xp.where(usable, xp.abs(xp.log(moduli / radius[..., None])), math.inf)
    points = xp.where(usable, roots / moduli, 0.6 + 0.8j) * radius[..., None]
    points = xp.take_along_axis(points, xp.argsort(distance, axis=-1)[..., : min(count, roots.shape[-1])], axis=-1)

    def visit(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        k, in_norm, by_entry = state
        z = points[..., k][..., None, None]
        inverse = xp.abs(be.inv((A * z + B) * z + C))
        w = xp.ones_like(size[..., :1])
        for _ in range(4):  # Collatz and Wielandt: any positive w gives a bound
            w, old = be.matmul(inverse, be.matmul(size, w)), w
        bounds = be.norm_inf(inverse) * be.norm_inf(size), be.norm_inf(w / old)
        return k + 1, xp.maximum(in_norm, bounds[0]), xp.maximum(by_entry, bounds[1])

    zero = xp.zeros_like(size[..., 0, 0])
    _, in_norm, by_entry = be.while_loop(lambda state: state[0] < points.shape[-1], visit, (0, zero, zero))
    return xp.where(in_norm > 0, 1 / in_norm, 0.0), xp.where(by_entry > 0, 1 / by_entry, 0.0)


def quotient(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    return np.where(beta == 0, np.inf, alpha / np.where(beta == 0, 1, beta)).astype(complex)


class Split(NamedTuple):
    """Qᴴ M Z = S and Qᴴ N Z = T, with the n roots of smallest modulus first."""

    S: np.ndarray
    T: np.ndarray
    Q: np.ndarray
    Z: np.ndarray
    roots: np.ndarray  # by ascending modulus
    margin: float  # the relative change in the coefficients that could close the gap; 0 if rounding could
    radius: float  # within which a refined X must be seen to have its eigenvalues; infinite if QZ's count is sure

    def solvent(self) -> np.ndarray:
        n = len(self.Z) // 2
        return HOST.factor(self.Z[:n, :n].T)(self.Z[n:, :n].T).T


def split(problem: Problem, data: np.ndarray, first: np.ndarray | None = None) -> Split | None:
    """The ordered form, in real arithmetic for a real problem; None if LAPACK fails. `data` has the input's dtype.

    `first` names the roots to put first, from an earlier call, where their computed moduli would mislead.
    """
    coefficients, n = problem.scaled[:3], len(problem.scaled.B)

    def smallest(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        moduli = np.abs(quotient(alpha, beta))
        if first is not None:
            moduli = np.nan_to_num(np.abs(quotient(alpha, beta)[:, None] - first).min(axis=1), nan=np.inf)
        return moduli < np.sort(moduli)[n] * (1 - 8 * EPS)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", scipy.linalg.LinAlgWarning)
            S, T, alpha, beta, Q, Z = scipy.linalg.ordqz(*companion(*coefficients), sort=smallest, check_finite=False)
    except (ValueError, scipy.linalg.LinAlgWarning):
        return None
    roots = quotient(alpha, beta)
    inner, outer = np.abs(roots[:n]).max(), np.abs(roots[n:]).min()
    margin, counted = 0.0, math.inf
    # A wide gap has room for several circles, and any one that no root can cross shows it.
    for radius in (np.clip(1, 2 * inner, outer / 2), (inner * outer) ** 0.5) if inner < outer else ():
        if inner < radius < outer and not margin:
            in_norm, by_entry = clearance(HOST, coefficients, roots, np.float64(radius), NEAREST)
            # The data were rounded entry by entry, and that may be all there is to a very narrow gap.
            real = by_entry > 2 * epsilon(HOST, data) or outer > inner * (1 + NARROW * epsilon(HOST, data))
            # QZ rounds in norm. If only the entries' pattern keeps a wide gap open, X must confirm the count.
            if real and (in_norm > 4 * EPS or (by_entry > 16 * EPS and outer > WIDE * inner)):
                margin, counted = float(max(by_entry, in_norm)), math.inf if in_norm > 4 * EPS else radius
    return Split(S, T, Q, Z, roots[np.argsort(np.abs(roots))], margin, counted)


def sylvester(W: np.ndarray, A: np.ndarray, X: np.ndarray, F: np.ndarray) -> np.ndarray:
    """The solution of W D + A D X = F by Schur forms, a column at a time (Gardiner, Laub, Amato and Moler)."""
    if not all(np.isfinite(M).all() for M in (W, A, X, F)):
        return np.full_like(F, np.nan)
    S, T, Q, Z = scipy.linalg.qz(W, A, output="complex", check_finite=False)
    U, V = scipy.linalg.schur(X, output="complex", check_finite=False)
    Y, images = np.asfortranarray(Q.conj().T @ F @ V), np.zeros_like(S)
    solve = scipy.linalg.get_lapack_funcs("trtrs", (S,))
    for j in range(len(X)):
        Y[:, j], singular = solve(S + U[j, j] * T, Y[:, j] - images[:, :j] @ U[:j, j])
        images[:, j] = np.nan if singular else T @ Y[:, j]
    D = Z @ Y @ V.conj().T if np.isfinite(images).all() else images * np.nan
    return D if np.iscomplexobj(F) else D.real

"""Ways to propose the eigenpairs whose roots are neither zero nor infinite. Each list ascends by modulus."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qme_backends import HOST

from .._linalg import EPS, dot
from .._solve import solve_equation
from .._solvent import Control, Options, companion, inversion
from .nullity import Chains
from .quadratic import Quadratic, ScaledQuadratic
from .staircase import Pairs, deflated_pairs, pairs_by_qz

_BOTH_SOLVENTS = Options(dual=True, control=Control(max_iter=16), may_use_host=False)  # more steps would save no time
_GAP = 1.001  # moduli this far apart are not taken for those of one root
_LOCAL_STEP = 0.1  # a Newton step that turns the vector further has met the eigenspace of a multiple root


class Ends(NamedTuple):
    """The roots that decisions about rank have found."""

    zero: Chains
    infinite: Chains

    def between(self, n: int) -> slice:
        """Where the other roots stand among all 2n."""
        return slice(self.zero.multiplicity, 2 * n - self.infinite.multiplicity)


def by_solvents(local: ScaledQuadratic, ends: Ends) -> Pairs:
    """From the minimal solvent and the dual one: two eigenproblems of order n, in place of one of order 2n."""
    solution, _ = solve_equation(HOST, _BOTH_SOLVENTS, *local.coefficients)
    if not solution.success:
        raise np.linalg.LinAlgError("doubling found no gap")
    small, of_X = scipy.linalg.eig(solution.X)
    reciprocals, of_Y = scipy.linalg.eig(solution.Y)
    pairs = Pairs(np.r_[small, 1 / reciprocals], np.c_[of_X, of_Y])
    return _in_given_units(local, pairs).take(ends.between(len(local.A)))


def by_companion_matrix(local: ScaledQuadratic, ends: Ends) -> Pairs:
    """LAPACK's QR algorithm is far quicker than its QZ, and as good while A is well conditioned."""
    solve = HOST.factor(local.A)
    matrix, _ = companion(local.A, solve(local.B), solve(local.C))
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError("A has no inverse")
    pairs = Pairs(*scipy.linalg.eig(matrix, check_finite=False))
    return _in_given_units(local, pairs).take(ends.between(len(local.A)))


def by_inverted_companion(local: ScaledQuadratic, ends: Ends) -> Pairs:
    """As quick, for an A that is singular or ill-conditioned."""
    inverted = inversion(*local.coefficients)
    if inverted is None:
        raise np.linalg.LinAlgError("the quadratic has no inverse at any shift")
    eigenvalues, vectors = scipy.linalg.eig(inverted.matrix, check_finite=False)
    pairs = Pairs(inverted.roots(eigenvalues), vectors)
    return _in_given_units(local, pairs).take(ends.between(len(local.A)))


def by_deflated_qz(local: ScaledQuadratic, ends: Ends) -> Pairs:
    """It is backward stable for the roots near the scale of `local`, and so is plain QZ."""
    pairs = deflated_pairs(*companion(*local.coefficients), ends.zero.nullities, ends.infinite.nullities)
    return _in_given_units(local, pairs)


def by_plain_qz(local: ScaledQuadratic, ends: Ends) -> Pairs:
    pairs = pairs_by_qz(*companion(*local.coefficients))
    return _in_given_units(local, pairs).take(ends.between(len(local.A)))


def by_newton(quadratic: Quadratic, pairs: Pairs) -> Pairs:
    """Each pair after one step on Q(z) x = 0, in its place. That costs a factorisation for each."""
    values = np.array(pairs.values)
    vectors = np.array(pairs.vectors)
    bands = quadratic.bands_of(values)
    for scale in np.unique(bands).tolist():
        local = quadratic.at(scale)
        which = np.flatnonzero(bands == scale)
        roots, columns = local.to_scaled(pairs.take(which))
        for k in range(len(which)):
            step = _newton_step(local, roots[k], columns[:, k])
            columns[:, k] -= step[:-1]
            roots[k] -= step[-1]
        values[which], vectors[:, which] = local.to_given(Pairs(roots, columns))
    return Pairs(values, vectors)


def splice(lists: Sequence[np.ndarray], costs: Sequence[np.ndarray]) -> np.ndarray:
    """For each place in several ascending lists of the same roots, the list to take it from, at the least total cost.

    The choice changes only across a gap, so that no root comes twice (by Viterbi's recursion).
    """
    moduli = np.abs(np.array(lists))
    prices = np.array(costs)
    count, length = moduli.shape
    stays = np.eye(count, dtype=bool)
    totals = prices[:, 0]
    sources = []
    for place in range(1, length):
        has_gap = _GAP * moduli[:, place - 1, None] < moduli[:, place]
        arrivals = np.where(stays | has_gap, totals[:, None], np.inf)
        sources.append(arrivals.argmin(axis=0))
        totals = arrivals.min(axis=0) + prices[:, place]
    choices = [totals.argmin()]
    for source in reversed(sources):
        choices.append(source[choices[-1]])
    return np.array(choices[::-1])


def _newton_step(local: ScaledQuadratic, z: complex, x: np.ndarray) -> np.ndarray:
    n = len(x)
    jacobian = np.zeros((n + 1, n + 1), complex)
    jacobian[:n, :n] = local.evaluate(z)
    jacobian[:n, n] = dot(2 * z * local.A + local.B, x)
    jacobian[n, :n] = x.conj()
    residual = np.r_[dot(jacobian[:n, :n], x), 0]
    step = HOST.factor(jacobian)(residual[:, None])[:, 0]
    if np.linalg.norm(step) < _LOCAL_STEP or not np.isfinite(jacobian).all():
        return step
    shortest, *_ = scipy.linalg.lstsq(jacobian, residual, cond=n * EPS, lapack_driver="gelsy")
    return shortest


def _in_given_units(local: ScaledQuadratic, pairs: Pairs) -> Pairs:
    values, vectors = pairs.take(np.argsort(np.abs(pairs.values), kind="stable"))
    n = len(local.A)
    if len(vectors) > n:
        # A linearisation gives x and z x, and the longer of the two has the smaller relative error.
        vectors = np.where(np.abs(values) > 1, vectors[n:], vectors[:n])
    return local.to_given(Pairs(values.astype(complex), vectors.astype(complex)))

"""No success has an error above the bound, and right answers are accepted."""

from pathlib import Path

import numpy as np
import pytest

import qme_xp
from qme_backends import HOST
from qme_xp import SolveError, Status
from qme_xp._solve.dispatch import solve_equation
from qme_xp._solvent.check.bound import error_bound
from qme_xp._solvent.options import Options
from qme_xp._solvent.problem import equation
from qme_xp._solvent.proposal import Proposal
from qme_xp._solvent.scaling import equilibrate_thoroughly
from qme_xp._solvent.structure import Structure

from ..campaign.problems import draw
from ..campaign.strategies import counting_strategies
from ..reference import EPS, by_mpmath, derivative, error, planted, stack
from . import fields
from .planted import Case

BOUND = 4 * EPS**0.5
ETAS = np.geomspace(1e-8, 1e-4, 41)


def regression(name):
    """A group of stored problems, with their solvents in natural units."""
    with np.load(Path(__file__).with_name("regressions.npz")) as stored:
        members = zip(*(stored[f"{name}.{part}"] for part in ("coefficients", "solvent", "units")), strict=True)
        return [Case(name, tuple(problem), X, units, natural=None) for problem, X, units in members]


def hard_problems(n):
    rng = np.random.default_rng(n)
    exact = [fields.exact(rng, n, kind, 16) for kind in fields.EXACT for _ in range(12)]
    flat = [fields.flat_band(n // 2, unit * eta) for unit in (1, 1j) for eta in ETAS]
    cases = [case for case in exact + flat if case[1].any()]
    return stack([M + 0j for M in problem] for problem, _ in cases), [X for _, X in cases]


def assert_no_wrong_success(solution, solvents, least):
    errors = np.array([error(X, expected) for X, expected in zip(np.asarray(solution.X), solvents, strict=True)])
    assert errors[np.asarray(solution.success)].max() < BOUND
    assert np.mean(solution.success) >= least


def test_nilpotent_defective_and_nonnormal_solvents(lib):
    problems, solvents = hard_problems(4)
    assert_no_wrong_success(lib.solve(*problems, throw=False), solvents, 0.9)


def test_the_same_under_jit(jax):
    problems, solvents = hard_problems(2)
    assert_no_wrong_success(jax.jit(qme_xp.solve)(*problems), solvents, 0.75)


# Cyclic reduction breaks down on the flat bands, which are most of the problems, and a named method is not rescued.
@pytest.mark.parametrize(
    ("options", "least"),
    [({"method": "cr"}, 0.38), ({"method": "da"}, 0.93), ({"precision": "mixed"}, 1), ({"tol": 1e-16}, 1)],
)
def test_the_same_on_the_other_paths(options, least):
    problems, solvents = hard_problems(2)
    assert_no_wrong_success(qme_xp.solve(*problems, throw=False, **options), solvents, least)


@pytest.mark.parametrize("copies", [1, 16, 48])
def test_the_flat_band_is_solved(copies):
    for eta in ETAS[:: 1 if copies == 1 else 10]:
        problem, X = fields.flat_band(copies, 1j * eta)
        assert error(qme_xp.solve(*problem).X, X) < BOUND


def bound_of(A, B, C, X, enough):
    with HOST.scope():
        proposal = Proposal(X, HOST.factor(A @ X + B))
        return error_bound(HOST, equation(HOST, A, B, C), Structure(len(X)), X, proposal, enough).error


@pytest.mark.parametrize("n", [3, 20, 150])
@pytest.mark.parametrize("size", [1e-14, 1e-12, 1e-10])
def test_the_cheap_bound_lies_above_the_error(n, size):
    (A, B, C), X = planted(n)
    wrong = X + size * np.random.default_rng(1).standard_normal((n, n))
    bound = bound_of(A, B, C, wrong, 1e-3)
    assert max(error(wrong, X), EPS) < bound < n**2 * 100 * error(wrong, X)


def test_the_cheap_bound_knows_a_solvent_that_is_not_minimal():
    A, B, C, X = (np.array([[value]]) for value in (1, -2.5, 1, 2.0))
    assert bound_of(A, B, C, X, 1) == np.inf


@pytest.mark.parametrize("eta", [1e-8, 1e-10, 1e-12])
def test_strips_at_special_energies(eta):
    for width in (3, 4, 5, 7, 9, 11):
        cases = [fields.strip(width, energy + 1j * eta) for energy in fields.ENERGIES[:5]]
        together = qme_xp.solve(*stack(problem for problem, _ in cases)).X
        for (problem, X), member in zip(cases, together, strict=True):
            assert max(error(qme_xp.solve(*problem).X, X), error(member, X)) < 1e-9


def test_a_sweep_in_single_precision(lib):
    cases = [fields.strip(4, complex(np.complex64(energy + 1e-4j))) for energy in np.linspace(-3.5, 3.5, 31)]
    X = lib.solve(*(M.astype("complex64") for M in stack(problem for problem, _ in cases))).X
    assert X.dtype == np.complex64
    assert max(error(member, expected) for member, (_, expected) in zip(X, cases, strict=True)) < 1e-5


@pytest.mark.parametrize("eta", [1e-5, 1e-8])
def test_a_kitaev_wire_at_its_zero_mode(eager, eta):
    problem = fields.kitaev(0.5, 0.3, 1j * eta)
    assert error(eager.solve(*problem).X, by_mpmath(*problem)) < 1e-12


def test_assess_and_extra_precision_across_a_gap_of_1e_12():
    problem, X = fields.strip(5, 1 + 1e-12j)
    report = qme_xp.assess(*problem, X)
    assert report.minimal
    assert report.error < 1e-14
    assert error(qme_xp.solve(*problem, precision="extra").X, by_mpmath(*problem)) < 2 * EPS


def test_qz_under_jit_and_vmap_has_derivatives_across_a_narrow_gap(jax):
    problem, X = fields.strip(3, 0.37 + 1e-13j)
    dB = np.random.default_rng(0).standard_normal((3, 3)) + 0j

    def solvent(B):
        return qme_xp.solve(problem[0], B, problem[2], method="qz").X

    value, slope = jax.jit(jax.vmap(lambda B: jax.jvp(solvent, [B], [dB])))(problem[1][None])
    expected = derivative(problem, X, (0 * dB, dB, 0 * dB))
    assert max(error(value[0], X), error(slope[0], expected)) < 1e-11
    assert np.sum(jax.jit(jax.grad(lambda B: solvent(B).sum().real))(problem[1]) * dB).real == pytest.approx(
        expected.sum().real
    )


def test_a_named_method_is_not_replaced():
    solution = qme_xp.solve(*fields.strip(3, 1e-12j)[0], method="cr", throw=False)
    assert solution.status in (Status.BREAKDOWN, Status.INACCURATE)


def test_a_failure_says_what_was_found():
    with pytest.raises(SolveError, match=r"NO_SOLVENT .*moduli 2 and 3.*dependent"):
        qme_xp.solve(1, [-3, -7], [2, 12], method="qz")
    with pytest.raises(SolveError, match=r"leads\.solve") as caught:
        qme_xp.solve(*fields.lead(np.array([[0, 1], [1, 0]]), np.array([[0, 0], [1, 0]]), 0))
    assert "throw=False" not in str(caught.value)
    with pytest.raises(SolveError, match=r"moduli 1 and 1.*no gap"):  # beyond QZ's limit, from the Schur form
        qme_xp.solve(1, np.full(801, 0.5), 1)
    with pytest.raises(SolveError, match=r"iteration failed.*method='qz'"):  # and beyond that one's
        qme_xp.solve(1, np.full(1401, 0.5, "float32"), 1)


def test_a_narrow_gap_between_ill_conditioned_roots_is_settled():
    for case in regression("ill-conditioned roots"):
        assert error(qme_xp.solve(*case.coefficients).X, by_mpmath(*case.coefficients)) < BOUND


def test_a_settled_tie_does_not_vouch_for_the_other_roots():
    # QZ scatters the eightfold root 1/2 out to modulus 90, and so puts the boundary between the roots −4 and 4.
    case = regression("eightfold root")[3]
    solution = qme_xp.solve(*case.coefficients, throw=False)
    assert solution.status in (Status.NO_GAP, Status.INACCURATE)


def test_a_member_of_a_batch_gets_the_status_that_it_gets_alone():
    for seed in range(5000, 5080):
        problems = [case.coefficients for case in draw(seed, (2, 3, 5))[1]]
        alone = [qme_xp.solve(*problem, throw=False).status for problem in problems]
        assert qme_xp.solve(*stack(problems), throw=False).status.tolist() == alone


def test_a_huge_solvent_is_measured_by_its_subspace():
    rng = np.random.default_rng(0)
    for eta in np.geomspace(1e-11, 1e-8, 20):
        problem = fields.kitaev(rng.uniform(0.2, 1.5), rng.uniform(0.1, 1), 1j * eta)
        assert error(qme_xp.solve(*problem).X, by_mpmath(*problem)) < 1e-12


@pytest.mark.parametrize(("kind", "schur_forms"), [("complex", 0), ("real", 1)])
def test_a_gap_at_the_limit_of_doubling_is_resolved(kind, schur_forms):
    if kind == "complex":
        problem, X = fields.strip(40, 0.37 + 1e-13j)
    else:  # with the roots ±i (1 − 1e-13), and −1
        X = np.kron(np.eye(20), [[0, 1 - 1e-13], [1e-13 - 1, 0]])
        problem = np.eye(40), np.eye(40) - X, -X
    with counting_strategies() as settled:
        assert error(qme_xp.solve(*problem).X, X) < 1e-12
    assert settled["Schur"] == schur_forms


@pytest.mark.parametrize("name", ["triangular 1", "triangular 2"])
def test_rounding_that_the_callers_units_magnify_is_counted(name):
    # These are triangular, so equilibration spreads their unknowns widely. A model's search for units does so most.
    cases = regression(name)
    stacks = stack(case.coefficients for case in cases)
    with HOST.scope():
        as_a_model, _ = solve_equation(HOST, Options(scale=equilibrate_thoroughly), *stacks)
    for solution in (qme_xp.solve(*stacks, throw=False), as_a_model):
        assert max(case.error(X) for case, X, ok in zip(cases, solution.X, solution.success, strict=True) if ok) < BOUND


@pytest.mark.parametrize("name", ["huge solvent 1", "huge solvent 2"])
def test_a_huge_solvent_in_spread_units_is_not_refused_for_the_worst_that_they_could_do(name):
    for case in regression(name):
        assert case.error(qme_xp.solve(*case.coefficients).X) < BOUND


@pytest.mark.parametrize("name", ["large solvent 1", "large solvent 2"])
def test_newtons_method_on_an_ill_conditioned_subspace_reaches_the_solvent(name):
    # QZ's basis is off by 1e-4 or more, so the rounding of the roots would leave the square of that.
    (case,) = regression(name)
    assert case.error(qme_xp.solve(*case.coefficients, method="qz").X) < 1e-9


@pytest.mark.parametrize("n", [2, 3, 4, 7])
def test_zero_is_no_minimal_solvent_of_a_singular_equation(n):
    # The residual is exactly zero, and LU factors whose last pivot is all rounding may solve B Y = B exactly.
    rng = np.random.default_rng(n)
    for _ in range(40):
        A, B = rng.standard_normal((2, n, n))
        factor = rng.uniform(0.5, 2)
        A[-1], B[-1] = factor * A[0], factor * B[0]
        assert not qme_xp.solve(A, B, 0, method="cr", throw=False).success

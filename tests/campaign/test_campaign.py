"""A slice of each section of the campaign. The shares that are asked for are within a few points of those found."""

import functools
from collections import Counter

import pytest

import qme_xp

from ..banded import oracles as bands
from . import banded, defaults, linear
from .results import Outcome
from .sections import SECTIONS
from .strategies import counting_strategies, idle_strategies


def share_solved(results):
    """Of the problems that have an answer. No success may be wrong."""
    counts = Counter(result.finding.outcome for result in results)
    assert counts[Outcome.WRONG] == 0
    return counts[Outcome.RIGHT] / (counts.total() - counts[Outcome.RIGHTLY_REFUSED])


@pytest.mark.parametrize("run", [defaults.alone, defaults.in_a_batch])
def test_the_defaults(eager, run):
    count, orders = (100, (2, 3, 5, 8, 12)) if eager.name == "numpy" else (15, (4,))
    results = [result for seed in range(count) for result in run(seed, eager, orders)]
    assert [result for result in results if SECTIONS["alone"].fails_on(result)] == []
    assert share_solved(results) > 0.9


def test_the_defaults_under_jit(jax):
    results = [result for seed in range(60) for result in SECTIONS["jit"].run(seed)]
    assert share_solved(results) > 0.85


# The seeds to take, and the share to solve. The baselines among the named methods converge only for M-matrices.
SLICES = {
    "methods": (60, 0.35),
    "options": (30, 0.9),
    "warm": (20, 0.9),
    "dual": (15, 0.9),
    "extra": (8, 0.9),
    "entrywise": (15, 0.99),
    "structured": (19, 0.9),
}


@functools.cache
def harvest(name):
    section = SECTIONS[name]
    count, _ = SLICES[name]
    with counting_strategies() as settled:
        return [result for seed in section.seeds[:count] for result in section.run(seed)], settled


@pytest.mark.parametrize("name", SLICES)
def test_a_section(name):
    results, _ = harvest(name)
    assert [result for result in results if SECTIONS[name].fails_on(result)] == []
    assert share_solved(results) >= SLICES[name][1]


@functools.cache
def banded_harvest():
    with counting_strategies() as settled:
        return [result for seed in range(len(bands.KINDS)) for result in banded.by_solve_banded(seed, 204)], settled


def test_each_banded_family():
    results, _ = banded_harvest()
    assert share_solved(results) > 0.65  # at this order the solvents of the rings fill the matrix, and are refused


def test_every_strategy_settles_some_problem():
    settled = sum((harvest(name)[1] for name in SLICES), banded_harvest()[1])
    assert idle_strategies(settled) == []


@pytest.mark.parametrize(("name", "seeds", "least"), [("models", 90, 0.95), ("stein", 70, 0.93)])
def test_answers_beyond_the_solvent(name, seeds, least):
    assert share_solved(result for seed in range(seeds) for result in SECTIONS[name].run(seed)) > least


def test_wild_units_hide_no_underflow_from_steins_check(eager):
    def solve(*given):
        return eager.call(qme_xp.solve_stein, *given, throw=False).X

    assert share_solved(result for seed in range(1, 12, 2) for result in linear.in_wild_units(seed, solve, "")) == 1


def test_gradients_at_narrow_gaps(jax):
    assert share_solved(result for seed in range(200) for result in SECTIONS["gradients"].run(seed)) > 0.8


def test_a_correction_that_is_small_by_chance_is_not_taken_for_the_error():
    """The first of these nilpotent solvents has corrections that are mere noise, twice as large as the promise."""
    outcomes = [result.finding.outcome for result in SECTIONS["batch"].run(11398)]
    assert outcomes[0] is not Outcome.WRONG
    assert outcomes[1:] == [Outcome.RIGHT] * 3

"""Stiff and long queues, and the checks that stand behind their answers."""

import math
from collections import Counter

import mpmath
import numpy as np
import pytest

from qme_xp import SolveError, Status, qbd
from qme_xp._batch import promise as verdict

from ..campaign.queues import QUEUES
from ..campaign.results import Outcome
from .oracles import with_plain_boundary

PRECISIONS = ["standard", "entrywise"]


def blocks_of(moves, up, down):
    """down, local, up and local0."""
    queue = with_plain_boundary(moves, up, down)
    [(local0, _, _)] = queue.boundary_blocks()
    return *queue.blocks(), local0


def rare_overload():
    moves = np.diag([2.0**-36, 2.0**-36, 2.0**-4], 1) + np.diag([2.0**-4, 2.0**-30, 2.0**-4], -1)
    return blocks_of(moves, 0.75 * np.eye(4), np.diag([1, 1, 0.25, 0.5]))


def fast_cycle(load, speed):
    return blocks_of(np.roll(np.diag(speed * np.array([1, 1.5, 1.25])), 1, axis=1), load * np.eye(3), np.eye(3))


def servers(count, erlangs, put=lambda M: M):
    boundary = [(-erlangs - busy, erlangs, busy + 1) for busy in range(count)]
    return qbd.stationary(put([[1.0 * count]]), -erlangs - count, erlangs, boundary=boundary)


def erlang_c(count, erlangs):
    blocked = mpmath.mpf(1)
    for k in range(1, count + 1):
        blocked = erlangs * blocked / (k + erlangs * blocked)
    return float(count * blocked / (count - erlangs * (1 - blocked)))


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_rare_overload_keeps_its_share_of_the_mean(eager, precision):
    law = eager.call(qbd.stationary, *rare_overload(), precision=precision)
    assert law.mean_level == pytest.approx(3.014648437589247, rel=1e-13)


def test_a_stiff_queue_is_right_under_jit(jax):
    law = jax.jit(qbd.stationary)(*rare_overload())
    assert (law.mean_level, law.moment(1)) == pytest.approx([3.014648437589247] * 2, rel=1e-13)


@pytest.mark.parametrize("speed", [2.0**34, 2.0**70])
def test_phases_that_cycle_fast_change_nothing(eager, speed):
    load = 1 - 2.0**-14
    law = qbd.stationary(*map(eager.put, fast_cycle(load, speed)))
    assert eager.get(law.mean_level) == pytest.approx(16383, rel=1e-10)
    assert eager.get(law.tail(10**5)) == pytest.approx(load**10**5, rel=1e-9)
    R = eager.call(qbd.solve, *fast_cycle(load, speed)[:3]).R
    assert R.sum(axis=1) == pytest.approx([load] * 3, rel=1e-13)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_service_rates_over_seventeen_decades_keep_to_pollaczek_and_khinchine(precision):
    speeds = 10.0 ** -np.arange(18)
    shares = speeds**1.4 / np.sum(speeds**1.4)
    arrival = 0.5 / np.sum(shares / speeds)
    boundary = [([[-arrival]], arrival * shares, speeds)]
    law = qbd.stationary(np.outer(speeds, shares), -speeds - arrival, arrival, boundary=boundary, precision=precision)
    assert law.mean_level == pytest.approx(0.5 + 2 * arrival**2 * np.sum(shares / speeds**2), rel=1e-13)


def test_a_tail_decays_at_a_rate_that_rounding_takes_from_R():
    # The server takes 1e18 to start. Arrivals pile up meanwhile, and take as long again to clear.
    start = 1e-18
    boundary = [([[-1]], [1, 0], [0, 2])]
    law = qbd.stationary([0, 2], [[-1 - start, start], [0, -3]], 1, boundary=boundary)
    assert law.R[0, 0] == 1
    assert law.mean_level == pytest.approx(1 + 1 / start, rel=1e-13)
    assert law.tail(3 * 10**18) == pytest.approx(math.exp(-3), rel=1e-12)
    with pytest.raises(SolveError, match=r"INACCURATE.*R alone"):
        qbd.Stationary(*law).tail(1)


def test_the_chance_of_waiting_for_one_of_720_servers(eager):
    assert eager.get(servers(720, 710, eager.put).tail(720)) == pytest.approx(0.6087650617793844, rel=1e-12)


def test_thousands_of_servers():
    law = servers(3000, 2950)
    waiting = erlang_c(3000, 2950)
    assert law.tail(3000) == pytest.approx(waiting, rel=1e-11)
    assert law.mean_level == pytest.approx(2950 + waiting * 2950 / 50, rel=1e-12)


def test_a_high_moment_does_not_overflow_on_the_way():
    # With so many servers the level is Poisson, and its moments are Bell's numbers.
    law = servers(200, 1, lambda M: np.float32(M))
    assert law.moment(20) == pytest.approx(float(mpmath.bell(20)), rel=1e-4)


def test_phases_may_be_rarer_than_the_range_of_exponents():
    # Each phase is 1e-10 times as likely as the next.
    moves = np.eye(40, k=1) + 1e-10 * np.eye(40, k=-1)
    law = qbd.stationary(*blocks_of(moves, np.eye(40), 2 * np.eye(40)))
    assert law.pi0[-20:] == pytest.approx(0.5 * (1 - 1e-10) * 1e-10 ** np.arange(19, -1, -1), rel=1e-12, abs=0)


def test_a_slow_class_is_stable_beside_a_fast_one():
    assert qbd.stationary([2, 2e-20], [-3, -3e-20], [1, 1e-20], [[-2, 1], [1, -1]]).mean_level == pytest.approx(1)


def test_a_batch_may_mix_stiff_and_mild_members(eager):
    stacks = map(np.stack, zip(fast_cycle(0.75, 1), fast_cycle(0.5, 2.0**40), strict=True))
    assert eager.call(qbd.stationary, *stacks).mean_level == pytest.approx([3, 1], rel=1e-13)


@pytest.mark.parametrize("speed", [1e-35, 1e-20, 1e20, 1e35])
def test_the_unit_of_time_does_not_matter(eager, speed):
    down, local, up, lowest = (np.float32([[rate * speed]]) for rate in (1.3, -2, 0.7, -0.7))
    assert eager.call(qbd.stationary, down, local, up, lowest).mean_level == pytest.approx(0.7 / 0.6, rel=1e-5)
    found = eager.call(qbd.solve, down, local, up)
    assert [found.U.item() / speed, found.drift.item() / speed] == pytest.approx([-1.3, -0.6], rel=1e-5)


def test_nothing_is_returned_without_the_check(monkeypatch):
    monkeypatch.setattr(verdict, "PROMISE", -1)  # which no error keeps
    for call in (lambda: qbd.solve(2, -3, 1), lambda: qbd.stationary(2, -3, 1, -1)):
        with pytest.raises(SolveError, match="INACCURATE"):
            call()


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("_classes.times_before_exit", "the drift"),
        ("_passage.times_before_exit", "R could not"),
        ("_geometric.power_sums", "time spent on the repeating levels"),
        ("_classes.times_before_exit", "the lowest levels"),
    ],
)
def test_an_error_in_any_step_is_caught_and_named(monkeypatch, step, words):
    module, name = step.split(".")
    sound = getattr(getattr(qbd, module), name)
    monkeypatch.setattr(f"qme_xp.qbd.{step}", lambda *operands: sound(*operands) * [1, 1, 1 + 1e-9, 1])
    blocks = rare_overload()
    with pytest.raises(SolveError, match=f"INACCURATE.*{words}") as caught:
        qbd.solve(*blocks[:3], precision="entrywise") if words == "the drift" else qbd.stationary(*blocks)
    assert caught.value.solution.status == Status.INACCURATE


@pytest.mark.parametrize(("part", "words"), [("G", "G could not"), ("duration", "time spent on the repeating levels")])
def test_an_error_in_the_reduction_is_caught_and_named(monkeypatch, part, words):
    def spoiled(be, chain):
        descent = qbd._sums.by_reduction(be, chain)
        return descent._replace(**{part: getattr(descent, part) * np.c_[[1, 1, 1 + 1e-9, 1]]})

    monkeypatch.setattr("qme_xp.qbd._passage.by_reduction", spoiled)
    with pytest.raises(SolveError, match=f"INACCURATE.*{words}"):
        qbd.stationary(*rare_overload())


def test_a_failed_member_spoils_only_an_unmasked_gradient(jax):
    jnp = jax.numpy

    def loss(service, mask):
        loads = jnp.array([0.5, 2.0, -1.0, jnp.nan])[:, None, None]
        law = qbd.stationary(service, -service - loads, loads, boundary=[(-loads, loads, service)])
        values = jnp.stack([law.mean_level, law.tail(3), law.level(2)[:, 0], law.pi0[:, 0], law.R[:, 0, 0]])
        return jnp.sum(jnp.where(mask, values, 0))

    slope = jax.jit(jax.grad(loss))
    only = np.eye(20, dtype=bool).reshape(20, 5, 4)
    # Of ρ / (1 − ρ), ρ³, (1 − ρ) ρ², 1 − ρ and ρ, for ρ = 0.5 / service.
    assert [slope(1.0, mask) for mask in only[::4]] == pytest.approx([-2, -0.375, -0.125, 0.5, -0.5])
    assert all(np.isnan(slope(1.0, mask)) for mask in only if not mask[:, 0].any())


def test_a_slice_of_the_campaign_is_all_solved():
    outcomes = Counter(result.finding.outcome for seed in QUEUES.seeds[:42] for result in QUEUES.run(seed))
    assert outcomes == {Outcome.RIGHT: 42}

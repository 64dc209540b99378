"""A `Stationary` as an object: copies, comparisons and pickles."""

import copy
import pickle
from pathlib import Path

import pytest

from qme_xp import qbd


def with_a_boundary(rate=5):
    """Level 1 has rate / 2 times the probability of level 0, and each later one half that of the one before."""
    return qbd.stationary(2, -3, 1, boundary=[(-rate, rate, 2)])


def test_replacing_a_field_keeps_the_levels():
    law = with_a_boundary()._replace(mean_level=7)
    assert (law.level(1).item(), law.tail(1), law.mean_level) == pytest.approx((5 / 12, 5 / 6, 7))


def test_replacing_R_changes_the_tails():
    law = with_a_boundary()
    assert law._replace(R=law.R / 2).tail(1) == pytest.approx(5 / 12 / 0.75)


def test_laws_are_equal_just_when_their_levels_are():
    law = with_a_boundary()
    bare = qbd.Stationary(*law)
    assert [law == bare, bare == law, law == tuple(law), law == with_a_boundary(4)] == [False] * 4
    assert [law != bare, bare != law] == [True] * 2
    assert law == law._replace() == copy.deepcopy(law) == with_a_boundary()

    geometric = qbd.stationary([2, 2], [[-4, 1], [1, -4]], 1, [[-2, 1], [1, -2]])
    assert geometric == qbd.Stationary(*copy.deepcopy(geometric))


def test_a_law_does_not_forget_its_boundary_in_silence():
    law = with_a_boundary()
    with pytest.raises(ValueError, match="lose its boundary"):
        law._make(law).level(1)


def test_results_that_a_release_pickled():
    stored = pickle.loads((Path(__file__).parents[1] / "released" / "f277576-queues-and-leads.pickle").read_bytes())
    assert type(stored["matrices"]) is qbd.Matrices
    assert stored["matrices"].R.item() == pytest.approx(0.5)
    assert (stored["law"].tail(2), stored["law"].moment(2)) == pytest.approx((0.25, 3))
    law = stored["law with a boundary"]
    assert (law.level(1).item(), law._replace().tail(2), law.moment(1)) == pytest.approx((5 / 12, 5 / 12, 5 / 3))
    assert stored["lead"].g.item() == pytest.approx(0.6 - 0.8j)
    assert stored["error"].solution.success.tolist() == [False, True]


def test_results_survive_an_export(jax):
    def both(rate):
        return qbd.solve(2, -2 - rate, rate), qbd.stationary(2, -3, 1, boundary=[(-rate, rate, 2)])

    exported = jax.export.export(jax.jit(both))(1.0)
    pytest.importorskip("flatbuffers")
    matrices, law = jax.export.deserialize(exported.serialize()).call(1.0)
    assert (matrices.R.item(), law.level(1).item()) == pytest.approx((0.5, 0.25))

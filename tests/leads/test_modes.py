"""`leads.modes`, against the closed forms of chains."""

import numpy as np
import pytest

from qme_xp import SolveError, leads
from qme_xp.leads import _channels, _waves

from ..solvent.fields import zigzag
from .test_accuracy import ROW

SWAP = 1 - np.eye(2)


def unitary(n):
    real, imaginary = np.random.default_rng(0).standard_normal((2, n, n))
    return np.linalg.qr(real + 1j * imaginary).Q


def currents(V, found):
    flow = found.vectors.conj().T @ V @ found.vectors * np.exp(1j * found.momenta)
    return 1j * (flow - flow.conj().T)


def test_each_level_of_a_strip_is_a_chain(lib):
    levels, U = np.linalg.eigh(ROW)
    momenta = np.arccos((levels[1:] - 1.2) / 2)[::-1]
    found = lib.call(leads.modes, ROW, -1, 1.2)
    np.testing.assert_allclose(found.momenta, momenta, rtol=1e-14)
    np.testing.assert_allclose(found.velocities, 2 * np.sin(momenta), rtol=1e-14)
    np.testing.assert_allclose(abs(found.vectors), abs(U[:, :0:-1]) / np.sqrt(2 * np.sin(momenta)), atol=1e-14)


def test_a_gap_has_no_modes_and_single_precision_stays_single(eager):
    found = eager.call(leads.modes, ROW.astype("float32"), -1, 9.0)
    assert (found.momenta.shape, found.vectors.shape) == ((0,), (3, 0))
    assert (found.velocities.dtype, found.vectors.dtype) == ("float32", "complex64")


@pytest.mark.parametrize("energy", [0, 1e-13, 1e-9, 1e-6])
def test_modes_of_one_momentum_are_parted_by_their_velocities(energy):
    U = unitary(4)
    H1 = U * [-1, 2, -3, -1] @ U.conj().T
    found = leads.modes(0, H1, energy)
    np.testing.assert_allclose(np.sort(found.velocities), [2, 2, 4, 6], rtol=1e-9)
    np.testing.assert_allclose(found.momenta, np.array([-1, 1, 1, 1]) * np.pi / 2, atol=1e-6)
    np.testing.assert_allclose(currents(H1, found), np.eye(4), atol=1e-12)


@pytest.mark.parametrize("hoppings", [(-1, 2, -3, -1), (-1, 30, -3, 0.1)])
def test_fast_and_slow_modes_beside_a_crossing_are_all_found(hoppings):
    U = unitary(4)
    H1 = U * hoppings @ U.conj().T
    for energy in np.geomspace(1e-9, 1e-5, 40):
        found = leads.modes(0, H1, energy)
        np.testing.assert_allclose(np.sort(found.velocities), np.sort(2 * np.abs(hoppings)), rtol=1e-7)
        assert leads.solve(0, H1, energy, eta=0).channels == 4


def test_an_overlap_changes_the_velocity():
    k, s = 1.1, 0.2
    found = leads.modes(0, -1, -2 * np.cos(k) / (1 + 2 * s * np.cos(k)), S1=s)
    assert found.momenta == pytest.approx([k], rel=1e-13)
    assert found.velocities == pytest.approx([2 * np.sin(k) / (1 + 2 * s * np.cos(k)) ** 2], rel=1e-13)


@pytest.mark.parametrize("depth", [0, 1e-12, 1e-8])
def test_a_mode_slows_down_at_its_band_edge(depth):
    U = unitary(2)
    found = leads.modes(U * [0, 1] @ U.conj().T, -1, 2 - depth)
    slow = found.velocities[1] if len(found.velocities) > 1 else 0
    assert found.velocities[0] == pytest.approx(3**0.5)
    assert slow == pytest.approx(2 * depth**0.5, abs=1e-7)


def test_a_bound_state_does_not_hide_the_modes():
    H0, H1 = np.zeros((2, 3, 3))
    H0[:2, :2] = SWAP / 2  # dimers with an edge state, beside a chain
    H1[1, 0] = H1[2, 2] = -1
    assert leads.modes(H0, H1, 0).velocities == pytest.approx([2])


def test_a_hard_wall_leaves_the_modes_of_two_chains():
    assert leads.modes(ROW + np.diag([0, 1e100, 0]), -1, 0).velocities == pytest.approx([2, 2])


def test_a_long_layer_folds_the_momentum(monkeypatch):
    monkeypatch.delattr(_channels, "proposals")  # of the full pencil
    U = unitary(20)
    H0, H1 = (-U @ M @ U.conj().T for M in (np.eye(20, k=1) + np.eye(20, k=-1), np.eye(20, k=-19)))
    found = leads.modes(H0, H1, -2 * np.cos(0.4))
    assert found.momenta == pytest.approx([20 * 0.4 - 2 * np.pi], rel=1e-12)
    assert found.velocities == pytest.approx([2 * np.sin(0.4) / 20], rel=1e-12)


@pytest.mark.parametrize(
    ("blocks", "energy", "words"),
    [((0, np.eye(2, k=-1)), 1, "POLE.*flat band"), (zigzag(20), 0, "INACCURATE.*energy 0"), ((0, 1), np.nan, "NONF")],
)
def test_a_failure_is_named(blocks, energy, words):
    with pytest.raises(SolveError, match=words):
        leads.modes(*blocks, energy)


@pytest.mark.parametrize(
    ("H0", "energy", "words"),
    [(0, 1j, "must be real"), (0, [0, 1], "one energy"), ([SWAP, SWAP], 0, "one lead"), (-0.1j, 0, "absorbs")],
)
def test_what_has_no_modes_is_refused(H0, energy, words):
    with pytest.raises((TypeError, ValueError), match=words):
        leads.modes(H0, 1, energy)


def test_modes_cannot_be_traced(jax):
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda E: leads.modes(0, 1, E))(0.3)


FAULTS = {
    "one missing": lambda waves: type(waves)(*(field[..., 1:] for field in waves)),
    "one twice": lambda waves: type(waves)(*(field[..., [0, 0, 2]] for field in waves)),
    "incoming": lambda waves: waves._replace(momenta=-waves.momenta),
    "momenta": lambda waves: waves._replace(momenta=waves.momenta + 1e-8),
    "velocities": lambda waves: waves._replace(velocities=waves.velocities * (1 + 1e-6)),
    "currents": lambda waves: waves._replace(vectors=2 * waves.vectors, velocities=waves.velocities / 4),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_wrong_modes_are_refused(monkeypatch, fault):
    monkeypatch.setattr(_channels, "bloch_waves", lambda *operands: FAULTS[fault](_waves.bloch_waves(*operands)))
    with pytest.raises(SolveError, match="INACCURATE"):
        leads.modes(ROW, -1, 0.3)

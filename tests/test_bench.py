"""The benchmarks run, at a size too small for their timings to mean anything."""

import numpy as np
import pytest

from bench import harness, rivals, speed
from bench.__main__ import SECTIONS
from qme_backends import HOST
from qme_xp import examples
from qme_xp._solvent.methods.cyclic_reduction import CyclicReduction
from qme_xp._solvent.problem import Problem, equation

from . import public
from .flops import count_flops
from .reference import planted


@pytest.mark.parametrize("name", ["peers", "growth", "mixed", "modes", "leads", "fast_paths"])
def test_a_section_prints_a_table(name, monkeypatch, tmp_path, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(harness, "_PAUSE", 0)
    monkeypatch.setattr(harness, "_REPEAT", 0)
    monkeypatch.setattr(speed, "RESULTS", tmp_path)
    monkeypatch.delenv(public.VARIABLE, raising=False)
    monkeypatch.setattr(speed, "geconpy_kernels", dict)
    SECTIONS[name](harness.Device("numpy"), 24)
    assert capsys.readouterr().out.count("\n|") >= 3


def test_the_plain_loops_gradient_is_that_of_finite_differences(jax):
    problem, _ = planted(3)
    changes = np.random.default_rng(0).standard_normal((3, 3, 3))
    solve = rivals.plain_loop_with_gradient()
    loss = jax.jit(jax.value_and_grad(lambda arrays: (solve(*arrays) ** 2).sum()))
    (below, _), (_, gradient), (above, _) = (loss(np.array(problem) + h * changes) for h in (-1e-6, 0, 1e-6))
    assert np.vdot(gradient, changes) == pytest.approx(float(above - below) / 2e-6, rel=1e-6)


def test_the_flop_count_of_a_general_step_is_the_textbooks():
    problem, method = Problem.unscaled(equation(HOST, *examples.stochastic(200))), CyclicReduction()
    with HOST.scope():
        state = method.init(HOST, problem)
        flops = count_flops(lambda: method.step(HOST, problem, state))
    assert flops.total() == pytest.approx(38 / 3 * 200**3)

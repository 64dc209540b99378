"""The benchmarks run, at a size too small for their timings to mean anything."""

import pytest

import qme_xp
from bench import harness, speed
from bench.__main__ import SECTIONS
from bench.flops import count_flops
from qme_xp import examples


@pytest.mark.parametrize("name", ["peers", "growth", "mixed", "modes"])
def test_a_section_prints_a_table(name, monkeypatch, tmp_path, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(harness, "_PAUSE", 0)
    monkeypatch.setattr(harness, "_REPEAT", 0)
    monkeypatch.setattr(speed, "RESULTS", tmp_path)
    monkeypatch.setattr(speed, "PUBLIC_PROBLEMS", tmp_path)
    monkeypatch.setattr(speed, "geconpy_kernels", dict)
    SECTIONS[name](harness.Device("numpy"), 24)
    assert capsys.readouterr().out.count("\n|") >= 3


def test_the_flop_count_of_a_general_step_is_the_textbooks():
    problem = examples.example2(100)
    counts = [
        count_flops(lambda k=k: qme_xp.solve(*problem, method="cr", max_iter=k, throw=False)).total() for k in (2, 3)
    ]
    assert counts[1] - counts[0] == pytest.approx(14 * 100**3)

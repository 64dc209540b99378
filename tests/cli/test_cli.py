import os
import re
import signal
import subprocess
import sys
import types
from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import qme_xp
from qme_backends import HOST
from qme_xp import examples
from qme_xp._cli import check, demo, main

from ..flops import count_flops
from ..libraries import library
from ..reference import large_problem
from ..solvent.test_paper import TABLES

X5 = examples.example2_solvent(5)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty directory that holds B.npy, and gives its status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    np.save("B.npy", examples.example2(5)[1])
    return lambda line: (main(line.split()), "".join(capsys.readouterr()))


@pytest.mark.parametrize(
    "options",
    ["", "--method da --tol 1e-15", "--precision extra", "--precision mixed", "--precision entrywise", "--method qz"],
)
def test_files_and_numbers(run, options):
    status, output = run(f"solve 1 B.npy 1 -o X.npy {options}")
    assert (status, output.split()[0]) == (0, "CONVERGED")
    np.testing.assert_allclose(np.load("X.npy"), X5, atol=1e-15)


@pytest.mark.parametrize("name", ["jax", "cupy-double", "cupy"])
def test_other_backends_keep_double_precision(run, name):
    library(name)
    assert run(f"solve 1 B.npy 1 -o X.npy --backend {name.partition('-')[0]}")[0] == 0
    np.testing.assert_allclose(np.load("X.npy"), X5, atol=1e-15)


def test_compare_exits_with_one_on_a_difference(run, jax):
    status, output = run("compare 1 B.npy 1")
    assert (status, "The backends agree" in output) == (0, True)
    status, output = run("compare 1 B.npy 1 --rtol 1e-30")
    assert (status, "DIFFERS" in output) == (1, True)


@pytest.mark.parametrize(("line", "X"), [("1 -2.5e0 1", "[[0.5]]"), ("0 -2 -1+2i", "[[-0.5+1.j]]")])
def test_negative_and_complex_numbers(run, line, X):
    assert X in run(f"solve {line}")[1]


def test_one_file_with_all_three(run):
    scipy.io.savemat("problem.mat", {"A": np.int8(1), "B": examples.example2(5, sparse=True)[1], "C": np.ones(5, bool)})
    assert run("solve problem.mat -o X.mat")[0] == 0
    np.testing.assert_allclose(scipy.io.loadmat("X.mat")["X"], X5, atol=1e-15)


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("solve 1 0.5 1 -o old.npy", 1, "no gap"),
        ("solve 1 nan 1 -o old.npy", 1, "B is not finite"),
        ("solve 1 B.npy 1 --max-iter 1 -o old.npy", 1, "max_iter"),
        ("solve 1 absent.csv 1 -o old.npy", 2, "absent.csv: No such file"),
        ("solve 1 . 1", 2, "directory"),
        ("solve B.npy", 2, "B.npy: a file alone must hold"),
        ("solve 1 2", 2, "got 2 arguments"),
        ("solve old.npy B.npy 1", 2, "B (B.npy) has shape (5, 5) and A (old.npy)"),
        ("solve 1 B.npy 1 --tol -1", 2, "tol must be positive"),
        ("solve 1 old.npy 1 -o ./old.npy", 2, "also an input"),
        ("solve 1 B.npy 1 -o X.xlsx", 2, "must end in"),
        ("solve 1 B.npy 1 -o nowhere/X.npy", 2, "directory does not exist"),
        ("certify 1 B.npy 1", 0, "hypotheses hold"),
        ("certify 1 B.npy 2", 1, "B − C − A is not a nonsingular M-matrix"),
    ],
)
def test_statuses_and_messages(run, line, status, words):
    np.save("old.npy", [3.0, 4.0])
    result = run(line)
    assert result[0] == status
    assert words in result[1]
    assert np.load("old.npy").tolist() == [3, 4]


def test_the_version(run, capsys):
    with pytest.raises(SystemExit, match="0"):
        run("--version")
    assert capsys.readouterr().out == f"qme-xp {qme_xp.__version__}\n"


@pytest.mark.parametrize(("n", "free_bytes"), [(4001, "inf"), (2000, "2e8")])
def test_large_sparse_input_goes_to_the_banded_solver(run, monkeypatch, n, free_bytes):
    problem = examples.example1(n, sparse=True)
    scipy.io.savemat("chain.mat", dict(zip("ABC", problem, strict=True)))
    # Under the second limit n = 2000 needs twice the free memory, while a batch of windows fits.
    monkeypatch.setenv("QME_XP_FREE_MEMORY", free_bytes)
    assert "solve_banded" in run("solve chain.mat -o X.npz")[1]
    (A, B, C), X = problem, scipy.sparse.load_npz("X.npz")
    assert abs(A @ X @ X + B @ X + C).max() < 1e-13


def test_sparse_input_that_does_not_decay_is_solved_densely_if_it_fits(run):
    scipy.io.mmwrite("B.mtx", examples.example2(600, sparse=True)[1])
    assert run("solve 1 B.mtx 1 -o X.npy")[0] == 0
    np.testing.assert_allclose(np.load("X.npy"), examples.example2_solvent(600), atol=1e-14)


def test_progress_is_shown_on_a_terminal_only(run, monkeypatch):
    assert "step 2" not in run("solve 1 B.npy 1")[1]
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "solving: step 2" in run("solve 1 B.npy 1")[1]


def test_the_demo_prints_the_tables_and_draws_the_figures(run, monkeypatch, tmp_path):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(demo, "_LARGE", 50)
    status, output = run("demo --plot")
    assert status == 0
    for method, columns in TABLES.items():
        rows = re.findall(rf"^{method} +(\d+) +\S+ +\S+ +(\d+)", output, re.MULTILINE)
        assert [int(steps) for row in rows for steps in row] == [steps for steps, _ in columns]
    assert run("solve 1 B.npy 1 --plot")[0] == 0
    assert [path.read_bytes()[:4] for path in tmp_path.glob("*.png")] == [b"\x89PNG"] * 3


def test_the_self_check_passes_and_fails_on_a_broken_adapter(run, monkeypatch):
    monkeypatch.setattr(check, "_LARGE", 50)
    monkeypatch.setattr(check, "_PRODUCT_ORDERS", (50,))
    status, output = run("check --backend numpy")
    assert (status, "FAILED" in output, "Gflop/s" in output) == (0, False, True)
    monkeypatch.setattr(type(HOST), "matmul", lambda _, a, b: a @ b * (1 + 1e-9))
    status, output = run("check --backend numpy")
    assert (status, "FAILED" in output) == (1, True)


@pytest.mark.parametrize(("slowness", "choice"), [(64, "mixed"), (8, "mixed"), (2, "standard"), (1, "standard")])
def test_the_self_check_advises_by_the_rates_of_large_products(run, monkeypatch, slowness, choice):
    clock = [0.0]
    matmul = type(HOST).matmul

    def timed_matmul(be, a, b):
        """At 1 Gflop/s in single precision, after a delay that hides the rate of a small product."""
        clock[0] += max(1e-3, 2e-9 * a.size * b.shape[-1] * (slowness if a.dtype == np.float64 else 1))
        return matmul(be, a, b)

    monkeypatch.setattr(check, "_LARGE", 20)
    monkeypatch.setattr(check, "_PRODUCT_ORDERS", (10, 100))
    monkeypatch.setattr(check, "cases", lambda double: [])
    monkeypatch.setattr(type(HOST), "matmul", timed_matmul)
    monkeypatch.setattr(check, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))
    status, output = run("check --backend numpy")
    assert status == 0
    assert "1 Gflop/s in float32" in output
    assert "An estimate" in output
    assert f'Use precision="{choice}"' in output


@pytest.mark.parametrize("precision", ["standard", "mixed"])
def test_the_advice_rests_on_true_flop_counts(precision):
    problem, _ = large_problem("dense", 300)
    flops = count_flops(lambda: qme_xp.solve(*problem, precision=precision))
    for dtype, assumed in check._FLOPS[precision].items():
        assert flops[dtype] / 300**3 == pytest.approx(assumed, rel=0.2, abs=5)


@pytest.mark.parametrize(
    ("variables", "line", "words"),
    [
        ({"M": 1, "C": -2.5, "K": 1}, "p.mat", "A = M, B = C, C = K"),
        ({"a": 1, "b": -2.5, "c": 1}, "p.mat", "A = a"),
        ({"coeffs": np.array([[2, -5.0, 2]], object)}, "p.mat", "A = coeffs{3}"),
        ({"model": {"M": 1, "D": -2.5, "K": 1}, "n": 1}, "p.mat:model", "B = model.D"),
        (
            {"model": {"K": -2.5}, "coeffs": np.array([[7, 1.0]], object)},
            "p.mat:coeffs{2} p.mat:model.K 1",
            "B = model.K",
        ),
    ],
)
def test_variables_are_chosen_and_named(run, variables, line, words):
    scipy.io.savemat("p.mat", variables, do_compression=True)
    output = run(f"solve {line}")[1]
    assert words in output
    assert "[[0.5]]" in output


def test_labels_align_the_coefficients(run, tmp_path):
    for name, text in {"B": ",x,y\nx,2,0\ny,1,4\n", "C": ",x,y\ny,0,8\nx,2,0\n", "D": ",x,z\nx,2,0\nz,1,4\n"}.items():
        (tmp_path / f"{name}.csv").write_text(text)
    assert run("solve 0 B.csv C.csv -o X.npy")[0] == 0
    np.testing.assert_allclose(np.load("X.npy"), [[-1, 0], [0.25, -2]])
    assert "conflict: 'y', 'z'" in run("solve 0 B.csv D.csv")[1]


def test_the_summary_says_what_was_read_and_skipped_and_the_output_keeps_the_labels(run, tmp_path):
    (tmp_path / "B.csv").write_text("Damping\n,top,base\ntop,-2.5,0\nbase,0,-4.25\n")
    status, output = run("solve 1 B.csv 1 -o X.csv -v")
    assert status == 0
    assert "read B (B.csv) as 2 x 2; skipped lines 1, 2 above the numbers and a column of labels" in output
    assert "qme-xp: cyclic reduction: CONVERGED" in output
    header, top, base = (line.split(",") for line in (tmp_path / "X.csv").read_text().splitlines())
    assert (header, top[0], base[0]) == (['""', '"top"', '"base"'], '"top"', '"base"')
    assert float(base[2]) == pytest.approx(0.25)


@pytest.mark.skipif(os.name != "posix", reason="it needs a pseudo-terminal")
def test_inside_a_long_call_the_clock_moves_and_ctrl_c_ends_the_process(tmp_path):
    np.save(tmp_path / "B.npy", np.random.default_rng(0).standard_normal((1500, 1500)))  # QZ takes many minutes
    screen, terminal = os.openpty()
    command = [sys.executable, "-m", "qme_xp", "solve", "1", "B.npy", "1", "--method", "qz", "-o", "X.npy"]
    # A shell starts a background job with the signal ignored, and its children would inherit that.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, cwd=tmp_path, stderr=terminal, preexec_fn=listen) as process:
        try:
            os.close(terminal)
            shown = b""
            while shown.count(b"one long call") < 12:  # drawn once, and then only by the clock
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == -signal.SIGINT
        finally:
            process.kill()
            os.close(screen)
    assert [path.name for path in tmp_path.iterdir()] == ["B.npy"]

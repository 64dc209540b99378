"""What mypy makes of a user's script."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

from qme_xp._solvent.methods import METHODS, MethodName

ROOT = Path(__file__).parents[2]
SCRIPT = """\
import numpy as np
import qme_xp

B = np.eye(2)
qme_xp.solve(1, B, 1, method="newton", precision="extra", tol=1e-9).X.T
qme_xp.solve(1, B, 1, dual=True).Y.T
qme_xp.solve(1, B, 1).Y.T  # wrong
qme_xp.solve(1, B, 1, method="nope")  # wrong
qme_xp.solve(1, B, 1, precision="double")  # wrong
qme_xp.solve_banded(1, B, 1, backend="dask")  # wrong
"""


def test_mypy_rejects_the_wrong_lines_and_no_other(tmp_path):
    pytest.importorskip("mypy")
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    environment = {**os.environ, "MYPYPATH": str(ROOT)}
    printed = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False).stdout
    rejected = {int(number) for number in re.findall(r"script\.py:(\d+): error", printed)}
    assert rejected == {number for number, line in enumerate(SCRIPT.splitlines(), start=1) if "# wrong" in line}


def test_the_type_of_method_lists_every_method():
    assert get_args(MethodName) == METHODS

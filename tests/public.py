"""Published problems, which are other people's data and no part of this project. docs/benchmarks.md says where from."""

import os
from pathlib import Path

import numpy as np

VARIABLE = "QME_XP_PROBLEMS"


def load(name: str) -> dict[str, np.ndarray] | None:
    """The arrays of that problem, among them A, B and C; None if its file is absent."""
    folder = os.environ.get(VARIABLE, "")
    path = Path(folder) / f"{name}.npz"
    return dict(np.load(path)) if folder != "" and path.is_file() else None

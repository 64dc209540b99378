"""What the commands share: the backend, and figures."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qme_backends import Backend, backend_named

from .._files import check_target, replacing
from .._solve import require_matplotlib

IMAGES = (".png", ".pdf", ".svg", ".jpg")


def open_backend(name: str) -> Backend:
    be = backend_named(name)
    be.prefer_double()  # files hold double precision
    if not be.has_double():
        print(f"qme-xp: {be.describe()} has no double precision, so it computes in single", file=sys.stderr)
    return be


def check_figure_target(path: Path, inputs: Iterable[Path] = ()) -> None:
    require_matplotlib()
    check_target(path, IMAGES, inputs)


def new_figure(width: float, height: float) -> Any:
    return require_matplotlib().figure.Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=100)
    print(f"wrote {path}")

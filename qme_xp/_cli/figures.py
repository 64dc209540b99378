"""The commands' figures."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._files import check_target, replacing
from .._solve import require_matplotlib

IMAGES = (".png", ".pdf", ".svg", ".jpg")


def check_figure_target(path: Path, inputs: Iterable[Path] = ()) -> None:
    require_matplotlib()
    check_target(path, IMAGES, inputs)


def new_figure(width: float, height: float) -> Any:
    return require_matplotlib().figure.Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=100)
    print(f"wrote {path}")

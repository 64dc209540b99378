"""Convergence plots. Matplotlib is imported only when one is drawn."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qme_backends import backend_of

from .._batch import Solution

_MARKERS = "osD^vP"
_MARKED_POINTS = 15  # on one curve; more would hide its line
_ZERO_LEVEL = 0.01  # in eps: a residual of exactly zero has no logarithm, so it is drawn below the rounding level


def plot_history(solutions: Solution | Sequence[Solution] | Mapping[str, Solution], *, ax: Any = None) -> Any:
    """Draw the residual against the step, and return the Matplotlib axes.

    Parameters
    ----------
    solutions : Solution, or a sequence or mapping of them
        Solved with ``history=True``. A mapping's keys make the legend. A batch gives a curve for each member.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ImportError
        Without Matplotlib, which the extra ``plot`` installs.
    """
    labelled = _labelled(solutions)
    if any(solution.history is None for solution in labelled.values()):
        raise ValueError("solutions must have a history to plot: solve with history=True")

    matplotlib = require_matplotlib()
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    for number, (label, solution) in enumerate(labelled.items()):
        history = backend_of(solution.history).to_host(solution.history)
        curves = history.reshape(math.prod(history.shape[:-1]), history.shape[-1])
        for member, curve in enumerate(curves):
            _draw(ax, curve, number, label=label if member == 0 else None)
    ax.set(xlabel="step", ylabel="NRes")
    ax.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    if any(label != "" for label in labelled):
        ax.legend()
    return ax


def _labelled(solutions: object) -> Mapping[str, Solution]:
    if isinstance(solutions, Solution):
        return {"": solutions}
    if isinstance(solutions, Sequence):
        solutions = {f"solution {number}": solution for number, solution in enumerate(solutions)}
    if not isinstance(solutions, Mapping) or not all(isinstance(item, Solution) for item in solutions.values()):
        raise TypeError("solutions must be a Solution, or a sequence or mapping of them")
    return solutions


def _draw(ax: Any, curve: np.ndarray, number: int, label: str | None) -> None:
    """One member's residuals, in the colour and the marker of the solution with that number."""
    curve = np.where(curve == 0, _ZERO_LEVEL * np.finfo(curve.dtype).eps, curve)
    steps = np.flatnonzero(np.isfinite(curve))
    ax.semilogy(
        steps + 1,
        curve[steps],
        color=f"C{number}",
        marker=_MARKERS[number % len(_MARKERS)],
        markersize=4,
        markevery=max(1, len(steps) // _MARKED_POINTS),
        label=label,
    )


def require_matplotlib() -> Any:
    try:
        import matplotlib.figure
        import matplotlib.ticker
    except ImportError as error:
        raise ImportError("plots need matplotlib; install it, or qme-xp's extra 'plot'") from error
    return matplotlib

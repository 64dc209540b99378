"""Convergence plots. Matplotlib is imported only when one is drawn."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qme_backends import backend_of

from .._equation.results import Solution

_MARKERS = "osD^vP"
_MARKED_POINTS = 15


def plot_history(solutions: Solution | Sequence[Solution] | Mapping[str, Solution], *, ax: Any = None) -> Any:
    """Draw the residual against the step, and return the Matplotlib axes.

    Parameters
    ----------
    solutions : Solution, or a sequence or mapping of them
        Solved with ``history=True``. A mapping's keys make the legend. A batch gives a curve for each member.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, a new figure.
    """
    if isinstance(solutions, Solution):
        solutions = {"": solutions}
    elif isinstance(solutions, Sequence):
        solutions = {f"solution {i}": solution for i, solution in enumerate(solutions)}
    if not isinstance(solutions, Mapping) or not all(isinstance(item, Solution) for item in solutions.values()):
        raise TypeError("solutions must be a Solution, or a sequence or mapping of them")
    if any(solution.history is None for solution in solutions.values()):
        raise ValueError("solutions must have a history to plot: solve with history=True")

    matplotlib = require_matplotlib()
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    for i, (label, solution) in enumerate(solutions.items()):
        history = backend_of(solution.history).to_host(solution.history)
        curves = history.reshape(int(np.prod(history.shape[:-1])), history.shape[-1])
        for member, curve in enumerate(curves):
            # A residual of exactly zero has no logarithm, so it is drawn just below the rounding level.
            curve = np.where(curve == 0, np.finfo(curve.dtype).eps / 100, curve)
            steps = np.flatnonzero(np.isfinite(curve))
            style = {"marker": _MARKERS[i % len(_MARKERS)], "markevery": max(1, len(steps) // _MARKED_POINTS)}
            ax.semilogy(steps + 1, curve[steps], color=f"C{i}", ms=4, label=None if member else label, **style)
    ax.set(xlabel="step", ylabel="NRes")
    ax.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    if any(solutions):
        ax.legend()
    return ax


def require_matplotlib() -> Any:
    try:
        import matplotlib.figure
        import matplotlib.ticker
    except ImportError as error:
        raise ImportError("plots need matplotlib; install it, or qme-xp's extra 'plot'") from error
    return matplotlib

"""Run a function of your own on every backend, and compare the results. It needs no test framework."""

from collections.abc import Callable, Iterable
from typing import Any

from .._batch import SolveError, arguments
from ._backends import Runner, Unsupported, backends, chosen
from ._comparison import Comparison, Row
from ._distances import differences

__all__ = ["Comparison", "assert_consistent", "backends", "compare"]


def compare(
    function: Callable[..., Any], *arrays: Any, backends: Iterable[Any] | None = None, rtol: float | None = None
) -> Comparison:
    """Call ``function(*arrays)`` on each backend, and measure how far each result is from NumPy's.

    Matrices are compared in the Frobenius norm, member by member. Statuses, verdicts, channels and all other whole
    numbers must be equal, but step counts need not be. A `SolveError` counts as the solution that it holds.

    Parameters
    ----------
    function : callable
        It may return any result of this library, arrays, or tuples, lists and dicts of them.
    *arrays : NumPy arrays or numbers
        The arrays are copied to each backend with their dtypes, those in dicts, tuples and lists too. Pass all of them
        here, not through a closure or another object.
    backends : iterable, optional
        Names, or items of `backends()`. By default all. Without NumPy, the first is the reference.
    rtol : float, optional
        The largest relative distance. By default ``8 √eps``, as two results may each be ``4 √eps`` from the truth.

    Returns
    -------
    Comparison
        A backend that cannot take the dtype or trace the function is listed as skipped.

    Raises
    ------
    ValueError
        If there is no array among the arguments, or fewer than two backends could run the function.

    Examples
    --------
    >>> import numpy, qme_xp
    >>> compare(qme_xp.solve, 1, 4 * numpy.eye(2), 1).ok  # doctest: +SKIP
    True
    """
    if not callable(function):
        raise TypeError(f"function must be callable; got {function!r}")
    rtol = rtol if rtol == 0 else arguments.tolerance(rtol, "rtol")
    results: dict[str, Any] = {}
    rows = []
    for runner in chosen(backends):
        try:
            result = _outcome(runner, function, arrays)
        except Unsupported as reason:
            rows.append(Row(runner.name, f"skipped: {reason}"))
        except Exception as error:
            if len(results) == 0:
                raise  # with nothing to compare it with, the fault is the function's own
            rows.append(Row(runner.name, f"raised {type(error).__name__}: {error}", is_different=True))
        else:
            reference = next(iter(results.values()), None)
            is_first = len(results) == 0
            rows += [Row(runner.name, "reference")] if is_first else differences(runner.name, result, reference, rtol)
            results[runner.name] = result

    comparison = Comparison(tuple(rows), {name: _held(result) for name, result in results.items()})
    if comparison.ok and len(results) < 2:
        raise ValueError(
            f"a comparison needs two backends that can run the function, and there were fewer\n{comparison}"
        )
    return comparison


def assert_consistent(
    function: Callable[..., Any], *arrays: Any, backends: Iterable[Any] | None = None, rtol: float | None = None
) -> Comparison:
    """`compare`, for a test.

    Parameters
    ----------
    function, *arrays, backends, rtol
        As in `compare`.

    Returns
    -------
    Comparison

    Raises
    ------
    AssertionError
        If the backends differ. Its message is the table.
    ValueError
        If fewer than two backends could run the function.
    """
    __tracebackhide__ = True
    comparison = compare(function, *arrays, backends=backends, rtol=rtol)
    if not comparison.ok:
        raise AssertionError(f"the backends differ\n{comparison}")
    return comparison


def _outcome(runner: Runner, function: Callable[..., Any], arrays: tuple[Any, ...]) -> Any:
    try:
        return runner.run(function, *arrays)
    except SolveError as failure:
        return failure


def _held(outcome: Any) -> Any:
    return outcome.solution if isinstance(outcome, SolveError) else outcome

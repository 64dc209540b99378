"""`solve_banded`: a sparse solvent, in time and memory linear in n."""

from functools import partial
from typing import Any

import numpy as np

from qme_backends import HOST, backend_named, backend_of

from .._equation.band import as_band
from .._equation.messages import explain
from .._equation.results import Solution, SolveError
from .._methods.banded import by_windows
from . import options
from .inputs import as_numbers, common_dtype, common_shape
from .solve import solve_windows


def solve_banded(
    A: Any,
    B: Any,
    C: Any,
    *,
    tol: float | None = None,
    max_bandwidth: int = 256,
    backend: str = "numpy",
    throw: bool = True,
) -> Solution:
    """The minimal solvent of banded coefficients, as a SciPy sparse array.

    Away from the critical case the solvent decays exponentially off its diagonal, so each entry depends on
    nearby coefficients only. Overlapping windows are solved as dense batches, as wide as `tol` turns out to need.
    The residual of the whole X is then computed, and the gap between the roots is checked across all windows.

    Parameters
    ----------
    A, B, C : sparse matrix, (n, n) array, (n,) array or scalar
        On the host. They may vary along the diagonal, and need not be symmetric. The unknowns are reordered
        if that narrows the band, and X comes back in the caller's order.
    tol : float, optional
        The normalised residual to reach; a looser one gives a narrower X. By default, what the dtype allows.
    max_bandwidth : int
        The most diagonals that X may have on either side. Time grows with the square of the bandwidth in use.
    backend : {"numpy", "jax", "cupy", "torch"}
        Where the windows are solved.
    throw : bool
        Whether a failure raises. Otherwise `status` tells, and the rows of X that were not reached are empty.

    Returns
    -------
    Solution
        X is a ``scipy.sparse.csr_array``, and `iterations` the most steps that a window took.

    Raises
    ------
    SolveError
        If X does not decay within `max_bandwidth`, or a window has no minimal solvent.
    ValueError
        If a coefficient is not banded in any order that was found.
    MemoryError
        If X cannot fit.
    """
    tol, throw = options.tolerance(tol), options.flag("throw", throw)
    widest, be = options.whole_number("max_bandwidth", max_bandwidth), backend_named(backend)
    values = {name: as_numbers(name, value) for name, value in {"A": A, "B": B, "C": C}.items()}
    for name, value in values.items():
        if backend_of(value) is not HOST:
            raise TypeError(f"{name} must be a SciPy sparse or NumPy array; backend= chooses where the work runs")
        if np.ndim(value) > 2:
            raise ValueError(f"solve_banded takes one problem at a time, but {name} has shape {value.shape}")
    n = common_shape({name: np.shape(value) for name, value in values.items()})[0] or 1
    band = as_band(list(values.values()), n, common_dtype(HOST, values))
    if band.reach > widest:
        raise ValueError(
            f"the problem is not banded: its band is too wide, at {band.reach} diagonals on either side in the best "
            f"order found, beyond max_bandwidth={widest}. Raise that, or use the dense qme_xp.solve"
        )
    if np.finfo(band.B.dtype).eps < 1e-10 and not be.has_double():
        raise ValueError(
            f"backend {backend!r} would round these coefficients to single precision; "
            "enable jax_enable_x64 if the device has double precision, or pass them as float32"
        )

    X, status, steps, detail, residual = by_windows(
        be, partial(solve_windows, be, True), band, tol, widest, thrifty=False
    )
    solution = Solution(band.restored(X), None, np.int32(status), np.bool_(not status), np.int32(steps), residual, None)
    if throw and status:
        advice = "The dense qme_xp.solve names the cause, at an n that fits in memory"
        raise SolveError(explain(np.asarray(status), {status: detail}, advice=advice), solution)
    return solution

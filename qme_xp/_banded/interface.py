"""`solve_banded`: a sparse solvent, in time and memory linear in n."""

from typing import Any, Literal

import numpy as np

from qme_backends import HOST, backend_named, backend_of

from .._batch import (
    Solution,
    SolveError,
    Status,
    arguments,
    as_numbers,
    common_dtype,
    common_shape,
    log,
    public,
    report,
    succeeded,
)
from .._linalg import is_single
from .._solvent import Verdict, cause_of_failure
from .band import as_band
from .driver import solve_band


@public
def solve_banded(
    A: Any,
    B: Any,
    C: Any,
    *,
    tol: float | None = None,
    max_bandwidth: int = 256,
    backend: Literal["numpy", "jax", "cupy", "torch"] = "numpy",
    throw: bool = True,
    verbose: bool = False,
) -> Solution[None]:
    """The minimal solvent of banded coefficients, as a SciPy sparse array.

    Away from the critical case the solvent decays exponentially off its diagonal, so each entry depends on
    nearby coefficients only. Overlapping windows are solved as dense batches, as wide as `tol` turns out to need.
    The whole X is then checked, with the same promise as in `solve`.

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
    verbose : bool
        Report on standard error the rows as they are done, and the verdict. The result is the same.

    Returns
    -------
    Solution
        X is a ``scipy.sparse.csr_array``, and `iterations` the most steps that a window took.

    Raises
    ------
    SolveError
        If X does not decay within `max_bandwidth`, or was not shown to be the minimal solvent.
    ValueError
        If a coefficient is not banded in any order that was found.
    MemoryError
        If X cannot fit.
    """
    tol = arguments.tolerance(tol)
    widest = arguments.whole_number("max_bandwidth", max_bandwidth)
    throw = arguments.flag("throw", throw)
    be = backend_named(backend)
    values = {name: as_numbers(name, value) for name, value in {"A": A, "B": B, "C": C}.items()}
    for name, value in values.items():
        if backend_of(value) is not HOST:
            raise TypeError(f"{name} must be a SciPy sparse or NumPy array; backend= chooses where the work runs")
        if np.ndim(value) > 2:
            raise ValueError(f"solve_banded takes one problem at a time, but {name} has shape {value.shape}")

    band = as_band(**values, n=common_shape(values).order, dtype=np.dtype(common_dtype(HOST, values)))
    if band.bandwidth > widest:
        raise ValueError(
            f"the problem is not banded: its band is too wide, at {band.bandwidth} diagonals on either side in the "
            f"best order found, beyond max_bandwidth={widest}. Raise that, or use the dense qme_xp.solve. For a "
            "few roots or modes, use qme_xp.roots(..., count=) or qme_xp.vibration.modes(..., count=)"
        )
    if not is_single(HOST, band.B) and not be.device_info.has_double:
        raise ValueError(
            f"backend {backend!r} would round these coefficients to single precision; "
            "enable jax_enable_x64 if the device has double precision, or pass them as float32"
        )

    with log.verbose(arguments.flag("verbose", verbose)):
        verdict, detail = solve_band(be, band, tol, widest, may_give_up=False)
    if throw and not succeeded(verdict.status):
        raise band_error(verdict, detail)
    return verdict.solution()


def band_error(verdict: Verdict, detail: str) -> SolveError:
    advice = "The dense qme_xp.solve names the cause, at an n that fits in memory"
    message = report(np.asarray(verdict.status), Status, lambda status, _: cause_of_failure(status, detail, advice))
    return SolveError(message, verdict.solution())

"""`solve_banded`: a sparse solvent, in time and memory linear in n."""

import logging
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import HOST, Backend, backend_named, backend_of

from . import _options
from ._inputs import as_numbers, common_dtype, common_shape
from ._solution import Solution, SolveError, Status, explain
from ._verify import ROUNDING
from ._windows import Coefficients, Strip, solve_strip

_LOG = logging.getLogger(__name__)
_SQUARINGS = (3, 16)  # a cheap bound on the radii nearly always shows the gap; the second is sharp
_CHECKED_ROWS = 128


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
        On the host. They may vary along the diagonal, and need not be symmetric.
    tol : float, optional
        The normalised residual to reach; a looser one gives a narrower X. By default, what the dtype allows.
    max_bandwidth : int
        The most diagonals that X may have on either side. Time grows with the square of the bandwidth in use.
    backend : {"numpy", "jax", "cupy"}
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
        If a coefficient is not banded.
    MemoryError
        If X cannot fit.
    """
    tol, throw = _options.tolerance(tol), _options.flag("throw", throw)
    widest, be = _options.whole_number("max_bandwidth", max_bandwidth), backend_named(backend)
    coefficients = _prepare({"A": A, "B": B, "C": C}, widest)
    eps = float(np.finfo(coefficients.B.dtype).eps)
    if eps < 1e-10 and not be.has_double():
        raise ValueError(
            f"backend {backend!r} would round these coefficients to single precision; "
            "enable jax_enable_x64, or pass them as float32"
        )

    for squarings in _SQUARINGS:
        X, status, steps, detail, separated = _sweep(be, coefficients, max(eps, (tol or 0) / 8), widest, squarings)
        if status or separated:
            break
    else:
        status, detail = Status.NOT_MINIMAL, "the gap lies at different moduli along the diagonal"
    residual = _residual(coefficients, X)
    if not status and not residual < (tol or ROUNDING * eps):
        status, detail = Status.INACCURATE, f"the residual of the whole X is {residual:.1e}"

    solution = Solution(X, None, np.int32(status), np.bool_(not status), np.int32(steps), residual, None)
    if throw and status:
        raise SolveError(explain(np.asarray(status), {status: detail}), solution)
    return solution


def _prepare(arguments: dict[str, Any], widest: int) -> Coefficients:
    values = {name: as_numbers(name, value) for name, value in arguments.items()}
    for name, value in values.items():
        if backend_of(value) is not HOST:
            raise TypeError(f"{name} must be a SciPy sparse or NumPy array; backend= chooses where the work runs")
        if np.ndim(value) > 2:
            raise ValueError(f"solve_banded takes one problem at a time, but {name} has shape {value.shape}")
    n, dtype = (
        common_shape({name: np.shape(value) for name, value in values.items()})[0] or 1,
        common_dtype(HOST, values),
    )

    matrices, reach = [], 0
    for name, value in values.items():
        if np.ndim(value) < 2:
            value = value.toarray() if scipy.sparse.issparse(value) else value
            value = scipy.sparse.diags_array(np.broadcast_to(np.asarray(value, dtype), n))
        M = scipy.sparse.csr_array(value, dtype=dtype, copy=True)
        M.sum_duplicates()
        M.eliminate_zeros()
        width, (i, j) = _bandwidth(M)
        if width > widest:
            raise ValueError(
                f"{name} is not banded: {name}[{i}, {j}] lies {width} diagonals out, beyond max_bandwidth={widest}. "
                "Reorder the unknowns (scipy.sparse.csgraph.reverse_cuthill_mckee), or use the dense qme_xp.solve"
            )
        matrices.append(M)
        reach = max(reach, width)
    return Coefficients(matrices[0], matrices[1], matrices[2], reach)


def _bandwidth(M: Any) -> tuple[int, tuple[int, int]]:
    """The largest |i − j| of a CSR matrix with sorted indices, and an entry that has it."""
    rows = np.flatnonzero(np.diff(M.indptr))
    if not len(rows):
        return 0, (0, 0)
    columns = M.indices[np.concatenate([M.indptr[rows], M.indptr[rows + 1] - 1])]
    rows = np.tile(rows, 2)
    k = np.argmax(np.abs(rows - columns))
    return abs(int(rows[k] - columns[k])), (rows[k], columns[k])


class _Sweep(NamedTuple):
    X: Any
    status: Status
    steps: int
    detail: str
    separated: bool


def _sweep(be: Backend, coefficients: Coefficients, cutoff: float, widest: int, squarings: int) -> _Sweep:
    """Solve strip after strip of rows, each at the bandwidth that it needs, up to the first failure."""
    n, dtype = coefficients.B.shape[0], coefficients.B.dtype
    strips: list[Strip] = []
    start, status, detail = 0, Status.CONVERGED, ""
    if names := [name for name, M in zip("ABC", coefficients[:3], strict=True) if not np.isfinite(M.data).all()]:
        status, detail = Status.NONFINITE_INPUT, f"in {' and '.join(names)}"

    def rounded(bandwidth: float) -> int:
        """Few distinct widths mean few compilations."""
        return min(widest, 8 * int(np.ceil(max(bandwidth, 2 * coefficients.reach, 1) / 8)))

    bandwidth = rounded(16)
    while start < n and not status:
        _LOG.debug("row %d of %d, bandwidth %d", start, n, bandwidth)
        strip = solve_strip(be, coefficients, start, bandwidth, cutoff, squarings)
        if strip.status:
            status, detail = strip.status, f"in the window at row {strip.trouble}"
        elif strip.rows is not None:
            if not strips:
                _check_memory(strip.rows, n)
            strips.append(strip)
            start += strip.rows.shape[0]
            bandwidth = rounded(1.25 * strip.needed) if strip.needed < bandwidth / 2 else bandwidth
        elif bandwidth < widest:
            # Close to the window's corners the decay can no longer be read.
            bandwidth = rounded(strip.needed + 1 if strip.needed < 1.75 * bandwidth else 2.5 * bandwidth)
        else:
            status, detail = Status.NO_DECAY, f"max_bandwidth={widest}, near row {strip.trouble}"

    rest = scipy.sparse.csr_array((n - start, n), dtype=dtype)
    X = scipy.sparse.vstack([*(strip.rows for strip in strips), rest], format="csr")
    separated = not status and max(strip.inner for strip in strips) < min(strip.outer for strip in strips)
    return _Sweep(X, status, max((strip.steps for strip in strips), default=0), detail, separated or _whole(strips))


def _whole(strips: list[Strip]) -> bool:
    """One window that spans the problem has been verified by the dense solver."""
    return len(strips) == 1 and strips[0].whole


def _check_memory(rows: Any, n: int) -> None:
    """The strips and the X that is joined from them exist together."""
    needed = 2 * (rows.data.nbytes + rows.indices.nbytes) * n / rows.shape[0]
    if needed > (free := HOST.free_memory()):
        raise MemoryError(
            f"the sparse solvent at n = {n} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            "are free. Loosen tol, or use float32"
        )


def _residual(coefficients: Coefficients, X: Any) -> Any:
    """NRes of the whole X, from dense pieces of a few rows each."""
    (A, B, C, reach), n = coefficients, X.shape[0]
    width = _bandwidth(X)[0]
    reach += width
    r, x = [], []
    with HOST.scope():
        for start in range(0, n, _CHECKED_ROWS):
            rows, near, far = (slice(max(start - k, 0), start + _CHECKED_ROWS + k) for k in (0, reach, reach + width))
            piece, first = X[near, far].toarray(), near.start - far.start
            W = A[rows, near] @ piece[:, first : first + len(piece)] + B[rows, near].toarray()
            r.append(HOST.norm_inf(HOST.matmul(W, piece) + C[rows, far].toarray()))
            x.append(HOST.norm_inf(piece))
        a, b, c = (abs(M).sum(axis=1).max() for M in (A, B, C))
        return np.max(r) and np.max(r) / (np.max(x) * (a * np.max(x) + b) + c)

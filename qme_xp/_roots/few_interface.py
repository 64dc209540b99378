"""The arguments `count` and `near`, and the route that keeps sparse coefficients sparse."""

import cmath
from collections.abc import Mapping
from numbers import Complex
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import HOST, Backend, backend_of

from .. import _crossovers as crossovers
from .._batch import (
    SolveError,
    Status,
    are_constant,
    arguments,
    as_numbers,
    common_backend,
    common_dtype,
    common_shape,
    log,
    memory,
    succeeded,
)
from .._linalg import Sparse, as_sparse, first_nonfinite_entry
from .few_driver import few_roots
from .forward import Estimate
from .sparse_quadratic import SparseQuadratic

_ROOM = 4  # times the roots wanted: the order that Arnoldi's basis needs

SINGULAR = (
    "det(A z² + B z + C) is zero for every z, so every number is a root. Look for a redundant equation, or for an "
    "unknown that no equation determines"
)


class Few(NamedTuple):
    """A request that has been checked."""

    be: Backend
    dtype: np.dtype
    order: int
    wanted: int  # roots
    near: complex
    quadratic: SparseQuadratic | None  # None where all roots are to be found, and then chosen from


def read_few(given: Mapping[str, Any], count: Any, near: Any) -> Few:
    count = arguments.whole_number("count", count)
    if isinstance(near, bool) or not isinstance(near, Complex) or not cmath.isfinite(near):
        raise TypeError(f"near must be a finite number; got {near!r}")
    point = complex(near) if near.imag != 0 else float(near.real)
    values = {name: as_numbers(name, value) for name, value in given.items()}
    be = common_backend(values)
    n, batch = common_shape(values)
    if count > 2 * n:
        raise ValueError(f"count is {count}, but a problem of order {n} has only {2 * n} roots")
    dtype = np.dtype(common_dtype(be, values))

    has_matrix = any(np.ndim(value) > 1 and not scipy.sparse.issparse(value) for value in values.values())
    least_order = crossovers.DENSE_ARNOLDI_MIN_ORDER if has_matrix else crossovers.ARNOLDI_MIN_ORDER
    if batch != () or n < max(least_order, _ROOM * count) or not are_constant(be, *values.values()):
        return Few(be, dtype, n, count, point, quadratic=None)
    matrices = sparse_coefficients(values, n, np.result_type(dtype, np.float64))
    return Few(be, dtype, n, count, point, SparseQuadratic(*matrices))


def sparse_coefficients(values: Mapping[str, Any], n: int, dtype: np.dtype) -> list[Sparse]:
    """On the host. It raises ValueError for NaN or inf."""
    matrices = []
    for name, value in values.items():
        adapter = backend_of(value)
        M = as_sparse(value if adapter is HOST else adapter.to_host(value), n, dtype)
        if not np.isfinite(M.data).all():
            raise ValueError(
                f"{name} is not finite: {first_nonfinite_entry(name, M)}. There is NaN or inf in the input"
            )
        matrices.append(M)
    return matrices


def by_arnoldi(few: Few, advice: str) -> Estimate | None:
    """None if all roots are to be found instead. `advice` says what to try where the roots cluster."""
    if few.quadratic is None:
        return None
    status, found = few_roots(few.quadratic, float(np.finfo(few.dtype).eps), few.wanted, few.near)
    if succeeded(status):
        return found
    if status == Status.BREAKDOWN:
        raise np.linalg.LinAlgError(f"the problem is singular: {SINGULAR}")

    needed = memory.ROOT_MATRICES * few.order**2 * few.quadratic.B.dtype.itemsize
    if few.order <= crossovers.SCHUR_MAX_ORDER and memory.fits(HOST, needed):
        log.info(f"Arnoldi: {status.name}, so all roots are found")
        return None
    if status == Status.MAX_ITER:
        cause = f"the roots around {few.near:g} cluster so tightly that Arnoldi's iteration stalled. {advice}"
    else:
        cause = f"the roots that were found have too large a backward error. Ask for fewer. {advice}"
    raise SolveError(f"{status.name}: {cause}.", None)

"""NumPy's namespace, with quicker versions of the standard functions that a solve calls most.

On a small matrix NumPy's Python wrappers cost more than the arithmetic. On a large one its `linalg` would wake the
threads of its own BLAS beside SciPy's. Arguments that a solve does not pass go on to NumPy.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .numpy_blas import UNTHREADED_MAX_SIZE, routine
from .standard import adapted

_LONGEST = 2**30  # SciPy's BLAS takes 32-bit lengths, and answers a longer vector with zero

# The type of the result, for a NumPy scalar and a number that does not promote it.
_SCALAR_TYPES = {
    pair: kind
    for kind, number in ((np.float64, float), (np.float32, float), (np.int32, int))
    for pair in ((kind, kind), (kind, number), (number, kind))
}


def where(condition: Any, *choices: Any) -> Any:
    """Arithmetic on NumPy's scalars is ten times quicker than on the 0-d arrays that `np.where` returns."""
    if type(condition) is np.bool and len(choices) == 2:
        x, y = choices
        kind = _SCALAR_TYPES.get((type(x), type(y)))
        if kind is not None:
            chosen = x if condition else y
            return chosen if type(chosen) is kind else kind(chosen)
    return np.where(condition, *choices)


def any_(x: Any, axis: Any = None, **options: Any) -> Any:
    if type(x) is np.bool:
        return x
    return np.logical_or.reduce(x, axis, bool, **options)


def sum_(x: Any, axis: Any = None, **options: Any) -> Any:
    """NumPy starts its inner loop anew for each row of a stack, and `einsum` does not."""
    if axis == -1 and len(options) == 0 and type(x) is np.ndarray and x.ndim > 2 and x.dtype.kind == "f":
        return np.einsum("...j->...", x)
    return np.add.reduce(x, axis, **options)


def max_(x: Any, axis: Any = None, **options: Any) -> Any:
    return np.maximum.reduce(x, axis, **options)


def matrix_norm(a: np.ndarray, **options: Any) -> Any:
    if len(options) > 0 or a.dtype.kind not in "fc":
        return np.linalg.matrix_norm(a, **options)
    if a.ndim > 2:
        reals = np.ascontiguousarray(a).view(a.real.dtype) if a.dtype.kind == "c" else a
        return np.sqrt(np.einsum("...ij,...ij->...", reals, reals))
    reals = a.ravel("K")
    if a.dtype.kind == "c":
        reals = reals.view(reals.real.dtype)
    if a.size <= UNTHREADED_MAX_SIZE:
        return reals.dot(reals) ** 0.5
    dot = routine("dot", reals.dtype)
    parts = [reals[start : start + _LONGEST] for start in range(0, len(reals), _LONGEST)]
    return reals.dtype.type(sum(dot(part, part) for part in parts) ** 0.5)


class QR(NamedTuple):
    Q: np.ndarray
    R: np.ndarray


def qr(a: np.ndarray, mode: Any = "reduced") -> Any:
    if a.ndim > 2 or mode not in ("reduced", "complete"):
        return np.linalg.qr(a, mode)
    return QR(*scipy.linalg.qr(a, mode="economic" if mode == "reduced" else "full", check_finite=False))


class Eigh(NamedTuple):
    eigenvalues: np.ndarray
    eigenvectors: np.ndarray


def eigh(a: np.ndarray, *triangle: Any, **options: Any) -> Any:
    if a.ndim > 2 or len(triangle) + len(options) > 0:
        return np.linalg.eigh(a, *triangle, **options)
    # The quicker driver's workspace of 2 n² elements must fit a 32-bit length.
    driver = "evd" if 2 * a.size < _LONGEST else "evr"
    return Eigh(*scipy.linalg.eigh(a, driver=driver, check_finite=False))


_LINALG = adapted(np.linalg, matrix_norm=matrix_norm, qr=qr, eigh=eigh)
NAMESPACE = adapted(np, where=where, any=any_, sum=sum_, max=max_, linalg=_LINALG)

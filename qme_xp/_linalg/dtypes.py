"""The four floating dtypes, and casts between them."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array, Backend

EPS = float(np.finfo(np.float64).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)


class _Traits(NamedTuple):
    eps: float
    tiny: float
    is_complex: bool


@lru_cache
def _traits(xp: Any, dtype: Any) -> _Traits:
    info = xp.finfo(dtype)
    return _Traits(
        eps=float(info.eps),
        tiny=float(info.smallest_normal),
        is_complex=xp.isdtype(dtype, "complex floating"),
    )


def epsilon(be: Backend, M: Array) -> float:
    return _traits(be.xp, M.dtype).eps


def smallest_normal(be: Backend, M: Array) -> float:
    return _traits(be.xp, M.dtype).tiny


def is_complex(be: Backend, M: Array) -> bool:
    return _traits(be.xp, M.dtype).is_complex


def is_single(be: Backend, M: Array) -> bool:
    return _traits(be.xp, M.dtype).eps > EPS


def entry_bytes(be: Backend, M: Array) -> int:
    part = 4 if is_single(be, M) else 8
    return 2 * part if is_complex(be, M) else part


def real_dtype(be: Backend, M: Array) -> Any:
    return be.xp.float32 if is_single(be, M) else be.xp.float64


def real_part(be: Backend, M: Array) -> Array:
    return be.xp.real(M) if is_complex(be, M) else M


def to_single(be: Backend, M: Array) -> Array:
    return be.xp.astype(M, be.xp.complex64 if is_complex(be, M) else be.xp.float32)


def to_double(be: Backend, M: Array) -> Array:
    return be.xp.astype(M, be.xp.complex128 if is_complex(be, M) else be.xp.float64)


def complex_of(dtype: Any) -> np.dtype:
    """The complex dtype of the same precision, for a NumPy dtype or its name."""
    return np.result_type(dtype, np.complex64)


def to_complex(be: Backend, M: Array) -> Array:
    return be.xp.astype(M, be.xp.complex64 if is_single(be, M) else be.xp.complex128)


def flushes(be: Backend, M: Array) -> bool:
    """Whether the device takes the subnormal numbers of this dtype for zero."""
    return be.device_info.flushes_single if is_single(be, M) else be.device_info.flushes_double

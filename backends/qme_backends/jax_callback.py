"""A call from a compiled program to NumPy that keeps every bit.

JAX runs a callback on a thread of its own, which knows nothing of an enclosing `jax.enable_x64()` and would round
64-bit numbers to 32 bits. So those cross as 32-bit words, along one more axis.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .jax_primitives import unless_exported
from .trees import Array

_WIDE = (np.float64, np.complex128, np.int64)
_WORD = np.dtype(np.uint32)


def callback(
    function: Callable[..., Sequence[np.ndarray]], like: Sequence[Array], operands: Sequence[Array]
) -> list[Array]:
    """`function(*operands)` on NumPy arrays. Its results have the shapes and dtypes of `like`."""
    # A compiled program keeps `call`, which therefore must not refer to any tracer.
    dtypes = [jnp.result_type(x) for x in operands]

    def call(*words: Array) -> list[np.ndarray]:
        return [_host_to_words(x) for x in function(*map(_host_from_words, words, dtypes))]

    shapes = [jax.eval_shape(_to_words, jax.ShapeDtypeStruct(x.shape, x.dtype)) for x in like]
    first, *others = map(_to_words, operands)
    results = jax.pure_callback(call, shapes, unless_exported(first), *others, vmap_method="broadcast_all")
    return [_from_words(words, x.dtype) for words, x in zip(results, like, strict=True)]


def _to_words(x: Array) -> Array:
    x = jnp.asarray(x)
    if x.dtype == np.complex128:
        return jnp.concatenate([_to_words(x.real), _to_words(x.imag)], axis=-1)
    return lax.bitcast_convert_type(x, _WORD) if x.dtype in _WIDE else x


def _from_words(words: Array, dtype: Any) -> Array:
    if dtype == np.complex128:
        return lax.complex(_from_words(words[..., :2], np.float64), _from_words(words[..., 2:], np.float64))
    return lax.bitcast_convert_type(words, dtype) if dtype in _WIDE else words


def _host_to_words(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(x[..., None]).view(_WORD) if x.dtype in _WIDE else x


def _host_from_words(words: Array, dtype: Any) -> np.ndarray:
    return np.ascontiguousarray(words).view(dtype)[..., 0] if dtype in _WIDE else np.asarray(words)

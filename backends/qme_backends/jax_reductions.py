"""JAX's namespace for compiled programs, in which a small reduction is one kernel.

On the CPU, XLA makes three of a sum over more than 32 entries: for its terms, for partial sums and for their total.
Each takes as long to compile as any other kernel, and a check is mostly norms. A reduction of two operands stays whole.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import ad, batching, mlir

from .jax_primitives import Primitive
from .standard import adapted
from .trees import Array

_LONGEST_UNSPLIT = 32  # XLA's own limit, along each axis
_MOST_ENTRIES = 4096  # from here XLA calls a library, which needs no compiling, and adds in a better order


class _Kind(NamedTuple):
    standard: Callable[..., Array]
    combine: Callable[[Array, Array], Array]
    start: Any
    dtypes: str  # the kinds for which the result has the operand's dtype


def _reduced(kind: _Kind, x: Any, axis: Any = None, *, keepdims: bool = False, **options: Any) -> Array:
    if len(options) > 0 or not isinstance(x, jax.core.Tracer) or x.dtype.kind not in kind.dtypes:
        return kind.standard(x, axis=axis, keepdims=keepdims, **options)
    axes = (
        tuple(range(x.ndim)) if axis is None else tuple(sorted(np.lib.array_utils.normalize_axis_tuple(axis, x.ndim)))
    )
    if not _gains(x.shape, axes):
        return kind.standard(x, axis=axis, keepdims=keepdims)
    result = _REDUCE.bind(x, kind=kind, axes=axes)
    return jnp.expand_dims(result, axes) if keepdims else result


def _gains(shape: Sequence[Any], axes: Sequence[int]) -> bool:
    if not all(isinstance(length, int) for length in shape):  # a batch may be symbolic
        return False
    return 0 < math.prod(shape) < _MOST_ENTRIES and any(shape[axis] > _LONGEST_UNSPLIT for axis in axes)


def _standard(x: Array, *, kind: _Kind, axes: tuple[int, ...]) -> Array:
    return kind.standard(x, axis=axes)


def _in_one_kernel(x: Array, *, kind: _Kind, axes: tuple[int, ...]) -> Array:
    """The second operand marks NaN, or repeats the flags. XLA would drop it if the result did not depend on it."""
    start = np.asarray(kind.start, x.dtype)
    if x.dtype == bool:
        return kind.combine(*lax.reduce((x, x), (start, start), partial(jax.tree.map, kind.combine), axes))

    def combine(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return kind.combine(first[0], second[0]), first[1] | second[1]

    result, has_nan = lax.reduce((x, jnp.isnan(x)), (start, np.False_), combine, axes)
    return jnp.where(has_nan, np.nan, result)


def _type_of(x: Any, *, kind: _Kind, axes: tuple[int, ...]) -> Any:
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    sharding = x.sharding.update(spec=tuple(x.sharding.spec[axis] for axis in kept))
    return x.update(shape=tuple(x.shape[axis] for axis in kept), sharding=sharding)


def _differentiate(arrays: Sequence[Array], tangents: Sequence[Array], **static: Any) -> Any:
    return jax.jvp(partial(_standard, **static), tuple(arrays), tuple(tangents))


def _batch(arrays: Sequence[Array], places: Sequence[int], *, kind: _Kind, axes: tuple[int, ...]) -> Any:
    return _reduced(kind, jnp.moveaxis(arrays[0], places[0], 0), tuple(axis + 1 for axis in axes)), 0


def _transpose(cotangent: Any, x: Any, *, kind: _Kind, axes: tuple[int, ...]) -> list[Any]:
    """Of a sum, which is the only one that is linear."""
    return [jnp.broadcast_to(jnp.expand_dims(ad.instantiate_zeros(cotangent), axes), x.aval.shape)]


_REDUCE = Primitive("small_reduction")
_REDUCE.def_impl(_standard)
_REDUCE.def_abstract_eval(_type_of)
mlir.register_lowering(_REDUCE, mlir.lower_fun(_standard, multiple_results=False))
mlir.register_lowering(_REDUCE, mlir.lower_fun(_in_one_kernel, multiple_results=False), platform="cpu")
ad.primitive_jvps[_REDUCE] = _differentiate
ad.primitive_transposes[_REDUCE] = _transpose
batching.primitive_batchers[_REDUCE] = _batch

_sum = partial(_reduced, _Kind(jnp.sum, lax.add, 0, "f"))


def matmul(a: Array, b: Array) -> Array:
    """XLA compiles every product with one column anew, but only one of several reductions that are alike."""
    is_real_column = b.ndim > 1 and b.shape[-1] == 1 and b.dtype.kind == "f"
    if is_real_column and a.ndim > 1 and _gains(a.shape, [-1]):
        return _sum(a * b.mT, axis=-1, keepdims=True)
    # The default for float32 is TF32 on a GPU, and bfloat16 on a TPU.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _matrix_norm(a: Array, **options: Any) -> Array:
    if len(options) > 0:
        return jnp.linalg.matrix_norm(a, **options)
    return jnp.sqrt(_sum(jnp.real(a * jnp.conj(a)), axis=(-2, -1)))


NAMESPACE = adapted(
    jnp,
    sum=_sum,
    max=partial(_reduced, _Kind(jnp.max, lax.max, -math.inf, "f")),
    min=partial(_reduced, _Kind(jnp.min, lax.min, math.inf, "f")),
    any=partial(_reduced, _Kind(jnp.any, lax.bitwise_or, False, "b")),
    all=partial(_reduced, _Kind(jnp.all, lax.bitwise_and, True, "b")),
    linalg=adapted(jnp.linalg, matrix_norm=_matrix_norm),
)

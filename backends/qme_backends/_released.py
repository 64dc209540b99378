"""The operations of earlier releases, as thin forwards. The algorithms do not call them.

An outside adapter may still override them. Where that said something about its device or its library, the override
reaches the operation that has taken its place. Where it changed only the speed, it is no longer used.
"""

import copy
import sys
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import array_api_compat as compat
import numpy as np

from .device import DeviceInfo
from .trees import RESULT_CLASSES, Array, map_arrays

_STEPS_BETWEEN_LOOKS = 7

# For each released name, the fields of `DeviceInfo` that an override of it sets.
_FIELDS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "check_shape": lambda be: {"check_shape": be.check_shape},
    "default_float": lambda be: {"default_float": be.default_float()},
    "describe": lambda be: {"describe": be.describe},
    "flushes": lambda be: {
        "flushes_single": be.flushes(be.xp.float32),
        "flushes_double": be.flushes(be.xp.float64),
        "subnormals": be.subnormals,
    },
    "free_memory": lambda be: {"free_memory": be.free_memory},
    "has_double": lambda be: {"has_double": be.has_double()},
    "is_out_of_memory": lambda be: {"is_out_of_memory": be.is_out_of_memory},
    "place": lambda be: {"place": be.place},
    "placement": lambda be: {"location": None},
    "subnormals": lambda be: {"subnormals": be.subnormals},
    "takes_host_arrays": lambda be: {"takes_host_arrays": be.takes_host_arrays},
}


class _InfoWithOverrides:
    """Takes the place of `device_info` in a class that overrides released names."""

    def __init__(self, inherited: Any, names: list[str]) -> None:
        self.inherited = inherited
        self.names = names

    def __get__(self, be: Any, owner: type) -> Any:
        if be is None:
            return self
        info = self.inherited.__get__(be, owner)
        for name in self.names:
            info = info._replace(**_FIELDS[name](be))
        return info


def _plain_info(be: Any) -> DeviceInfo:
    """Without the overrides, which may call these forwards through `super`."""
    info = type(be).device_info
    while isinstance(info, _InfoWithOverrides):
        info = info.inherited
    return info.__get__(be, type(be))


def _honour_overrides(cls: Any) -> None:
    # Those that it has from another adapter were honoured there, and those from a mixin were not.
    mixins = [base for base in cls.__bases__ if not issubclass(base, Released)]
    overrides = set(vars(cls)).union(*map(dir, mixins))
    names = [name for name in _FIELDS if name in overrides]
    if len(names) > 0:
        cls.device_info = _InfoWithOverrides(cls.device_info, names)
    run = cls.run
    scope = cls.scope
    to_host = cls.to_host

    def run_or_step(be: Any, function: Callable[..., Any], static: Any, *operands: Any) -> Any:
        if isinstance(static, Hashable):
            return run(be, function, static, *operands)
        return function(be.stepwise(), static, *operands)

    def registering_scope(be: Any) -> Any:
        for result_class in RESULT_CLASSES:
            be.register(result_class)
        return scope(be)

    def constant_to_host(be: Any, x: Array) -> np.ndarray:
        if not be.is_constant(x):
            raise TypeError("a traced array has no values")
        return to_host(be, x)

    if "stepwise" in overrides:
        cls.run = run_or_step
    if "register" in overrides:
        cls.scope = registering_scope
    if "is_constant" in overrides:
        cls.to_host = constant_to_host


@cache
def _without_compiling(cls: Any) -> type:
    def run(be: Any, function: Callable[..., Any], static: Any, *operands: Any) -> Any:
        return cls.run(be, lambda inner, _, *arrays: function(inner, static, *arrays), [], *operands)

    return type(cls.__name__, (cls,), {"run": run})


def _library(be: Any) -> str:
    return be.xp.__name__.removeprefix("array_api_compat.").partition(".")[0]


class Released:
    """A base of `Backend`."""

    def __init_subclass__(cls) -> None:
        _honour_overrides(cls)

    # What the Array API has

    def adjoint(self: Any, a: Array) -> Array:
        return self.xp.conj(a).mT if self.xp.isdtype(a.dtype, "complex floating") else a.mT

    def norm(self: Any, a: Array) -> Array:
        return self.xp.linalg.matrix_norm(a)

    def norm_inf(self: Any, a: Array) -> Array:
        return self.xp.max(self.xp.sum(self.xp.abs(a), axis=-1), axis=-1)

    def row_sums(self: Any, a: Array) -> Array:
        return self.xp.sum(a, axis=-1)

    def largest(self: Any, v: Array) -> Array:
        return self.xp.max(v, axis=-1)

    def any(self: Any, flags: Array) -> Array:
        return self.xp.any(flags)

    def select(self: Any, condition: Array, x: Array, y: Array) -> Array:
        return self.xp.where(condition, x, y)

    def stack(self: Any, arrays: list[Array]) -> Array:
        return self.xp.stack(arrays)

    def full(self: Any, shape: tuple[int, ...], value: complex, dtype: Any) -> Array:
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def eye(self: Any, n: int, dtype: Any) -> Array:
        return self.xp.eye(n, dtype=dtype, device=self.device)

    def arange(self: Any, n: int) -> Array:
        return self.xp.arange(n, device=self.device)

    def kept(self: Any, make: Callable[[int], np.ndarray], n: int, dtype: Any) -> Array:
        return self.asarray(make(n), dtype)

    def power_of_two(self: Any, x: Array) -> Array:
        xp = self.xp
        limits = xp.finfo(x.dtype)
        x = xp.where((x >= limits.smallest_normal) & xp.isfinite(x), self.detach(x), 1.0)
        scale = xp.where(x < 1, 1 / limits.eps, xp.full_like(x, limits.eps))
        spacing = xp.nextafter(x * scale, xp.full_like(x, xp.inf)) - x * scale
        return spacing / limits.eps / scale

    def qr(self: Any, a: Array) -> tuple[Array, Array]:
        return self.xp.linalg.qr(a)

    def eigh(self: Any, a: Array) -> tuple[Array, Array]:
        return self.xp.linalg.eigh(a)

    def eig(self: Any, a: Array) -> tuple[Array, Array]:
        on_host = self.to_host(a)
        dtype = np.result_type(on_host.dtype, np.complex64)
        values, vectors = np.linalg.eig(on_host)
        return self.asarray(values.astype(dtype)), self.asarray(vectors.astype(dtype))

    # What `DeviceInfo` has

    @property
    def takes_host_arrays(self) -> bool:
        return _plain_info(self).takes_host_arrays

    def describe(self) -> str:
        return _plain_info(self).describe()

    def default_float(self) -> Any:
        return _plain_info(self).default_float

    def has_double(self) -> bool:
        return _plain_info(self).has_double

    def flushes(self: Any, dtype: Any) -> bool:
        info = _plain_info(self)
        return info.flushes_single if self.xp.finfo(dtype).bits == 32 else info.flushes_double

    def subnormals(self: Any, x: Array) -> Array:
        by_bits = _plain_info(self).subnormals
        if by_bits is not None:
            return by_bits(x)
        return (x != 0) & (self.xp.abs(x) < self.xp.finfo(x.dtype).smallest_normal)

    def check_shape(self, n: int, batch: tuple[int, ...]) -> None:
        _plain_info(self).check_shape(n, batch)

    def place(self, x: Array) -> Array:
        return _plain_info(self).place(x)

    def placement(self: Any, x: Array) -> Any:
        return _plain_info(self.holding(x)).location if _library(self) == "jax" else compat.device(x)

    def free_memory(self) -> float:
        return _plain_info(self).free_memory()

    def is_out_of_memory(self, error: Exception) -> bool:
        return _plain_info(self).is_out_of_memory(error)

    def read(self: Any, flags: Any) -> Any:
        return map_arrays(self.to_host, flags)

    def perhaps(self: Any, flags: Array) -> Array:
        return _plain_info(self).reads_stall or self.xp.any(flags)

    def burst(self) -> int:
        return _STEPS_BETWEEN_LOOKS if _plain_info(self).reads_stall else 1

    # What the remaining operations do by themselves

    def steady(self: Any, first: Array, later: Callable[[], Array]) -> Array:
        return first if self.can_read(first) else later()

    def after(self, x: Array, earlier: Array) -> Array:
        return x

    def lift(self, a: Array) -> Array:
        return a

    def unlift(self, a: Array) -> Array:
        return a

    def threads_for(self, n: int) -> AbstractContextManager[Any]:
        return nullcontext()

    def is_constant(self: Any, x: Array) -> bool:
        return _library(self) != "jax" or not isinstance(x, sys.modules["jax"].core.Tracer)

    def stepwise(self: Any) -> Any:
        stepwise = copy.copy(self)
        object.__setattr__(stepwise, "__class__", _without_compiling(self.__class__))
        return stepwise

    def register(self: Any, result_class: type) -> None:
        if result_class not in RESULT_CLASSES:
            RESULT_CLASSES.append(result_class)
        if _library(self) == "jax":
            with self.scope():  # which registers every result class
                pass

    # What only the command needed

    def wait(self: Any, x: Array) -> None:
        if _library(self) == "jax":
            x.block_until_ready()
        elif _library(self) == "cupy":
            self.device.synchronize()
        elif _library(self) == "torch" and self.device.type in ("cuda", "xpu", "mps"):
            device = () if self.device.type == "mps" else (self.device,)
            getattr(sys.modules["torch"], self.device.type).synchronize(*device)

    def prefer_double(self: Any) -> None:
        if _library(self) == "jax" and not self._is_on_tpu():
            sys.modules["jax"].config.update("jax_enable_x64", True)
        elif _library(self) == "torch" and self.has_double():
            sys.modules["torch"].set_default_dtype(self.xp.float64)

    def gradient(self: Any, function: Callable[[Array], Array], x: Array) -> Array | None:
        if _library(self) == "jax":
            jax = sys.modules["jax"]
            return jax.jit(jax.grad(function))(x)
        if _library(self) == "torch":
            leaf = x.detach().requires_grad_()
            (gradient,) = sys.modules["torch"].autograd.grad(function(leaf), leaf)
            return gradient
        return None

"""Full precision for PyTorch's products, whatever the program around them has chosen."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import torch

_PRODUCTS = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
_INHERITED = "none"
_FULL = "ieee"


class _Settings(NamedTuple):
    overall: str | None  # None where the program has set `each` alone, after which PyTorch refuses to tell
    each: tuple[str, ...]  # of `_PRODUCTS`


class _FullProducts:
    """The settings belong to the process, so the first thread to enter changes them and the last restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: _Settings | None = None

    def after_fork(self) -> None:
        """The threads that were in a call do not live on in the child, and one of them may have held the lock."""
        self._lock = threading.Lock()
        self._users = 1
        self.__exit__()

    def __enter__(self) -> None:
        with self._lock:
            if self._before is None:
                self._before = _turn_off_shortcuts()
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users = max(0, self._users - 1)
            if self._users == 0 and self._before is not None:
                _restore(self._before)
                self._before = None


_FULL_PRODUCTS = _FullProducts()
if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(after_in_child=_FULL_PRODUCTS.after_fork)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Neither autocast, nor TF32 or bfloat16 in float32 products."""
    is_casting = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    with _FULL_PRODUCTS, torch.autocast(device.type, enabled=False) if is_casting else nullcontext():
        yield


def _turn_off_shortcuts() -> _Settings | None:
    """The settings as they were; None if they need no change."""
    each = tuple(product.fp32_precision for product in _PRODUCTS)
    if all(setting in (_INHERITED, _FULL) for setting in each):
        return None
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = None
    if overall is not None:
        torch.set_float32_matmul_precision("highest")
    for product in _PRODUCTS:
        product.fp32_precision = _FULL
    return _Settings(overall, each)


def _restore(settings: _Settings) -> None:
    if settings.overall is not None:
        torch.set_float32_matmul_precision(settings.overall)
    for product, setting in zip(_PRODUCTS, settings.each, strict=True):
        # A setting reads as the one that it inherits, and such a one is to go on inheriting.
        product.fp32_precision = _INHERITED
        if product.fp32_precision != setting:
            product.fp32_precision = setting

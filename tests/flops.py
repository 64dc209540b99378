"""Count the flops that a NumPy solve asks of BLAS and LAPACK, by their textbook counts."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

from qme_backends.numpy import NumpyBackend

_COUNTS: dict[str, Callable[..., float]] = {
    "matmul": lambda a, b: 2 * a.size * b.shape[-1],
    "lower_matmul": lambda a, b: a.size * b.shape[-1],
    "gram": lambda a: a.size * a.shape[-1],
    "inv": lambda a: 2 * a.size * a.shape[-1],
    "inverse_cholesky": lambda a: 2 / 3 * a.size * a.shape[-1],
    "factor": lambda a: 2 / 3 * a.size * a.shape[-1],
}


def count_flops(call: Callable[[], Any]) -> Counter:
    """The flops of `call()` for each dtype's name. It must solve one problem of order above 64."""
    flops: Counter = Counter()

    def counted(function: Callable, count: Callable[..., float]) -> Callable:
        def wrapper(*operands: Any) -> Any:
            arrays = [x for x in operands if not isinstance(x, NumpyBackend)]
            flops[arrays[0].dtype.name] += count(*arrays)
            result = function(*operands)
            return counted(result, lambda b: 2 * arrays[0].size * b.shape[-1]) if callable(result) else result

        return wrapper

    with ExitStack() as patches:
        for name, count in _COUNTS.items():
            patches.enter_context(mock.patch.object(NumpyBackend, name, counted(getattr(NumpyBackend, name), count)))
        call()
    return flops

"""The cost of a gradient under JAX."""

import time
from collections.abc import Iterator
from typing import Any

import qme_xp
from qme_xp import examples
from tests.reference import dense

from .harness import Device, goal, race, seconds, table


def gradient(_: Device, n: int) -> None:
    """Value and gradient in A, B and C against the value alone, under jit at 0.4 n."""
    import jax

    device, n = Device("jax"), 2 * n // 5

    def rows() -> Iterator[list[Any]]:
        for assume, families in {
            "general": {"Example 2": examples.example2, "dense": dense},
            "hermitian": {"Example 1": examples.example1},
        }.items():

            def loss(*arrays: Any, assume: str = assume) -> Any:
                return (qme_xp.solve(*arrays, assume=assume).X ** 2).sum()

            programs, compiling = {}, {}
            for key, function in {"value": loss, "both": jax.value_and_grad(loss, (0, 1, 2))}.items():
                jax.clear_caches()
                start = time.perf_counter()
                programs[key] = jax.jit(function).lower(*[jax.ShapeDtypeStruct((n, n), float)] * 3).compile()
                compiling[key] = time.perf_counter() - start
            words = programs["both"].memory_analysis().temp_size_in_bytes / (8 * n * n)
            for name, family in families.items():
                arrays = [device.put(M) for M in family(n)]
                times, _ = race({key: lambda f=f, x=arrays: device.wait(f(*x)) for key, f in programs.items()}, 5)
                steps = qme_xp.solve(*family(n)).iterations
                ratio = goal(times["both"] / times["value"], 1.5, most=True)
                compiled = ", ".join(f"{value:.1f} s" for value in compiling.values())
                yield [name, assume, steps, *map(seconds, times.values()), ratio, f"{words:.0f}", compiled]

    table(["problem", "assume", "steps", "value", "with gradient", "ratio", "memory / n²", "compile times"], rows())

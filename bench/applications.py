"""`vibration` and `qbd` beside what their users would otherwise call."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from qme_xp import examples, qbd, vibration

from .harness import Device, goal, race, seconds, table
from .rivals import companion


def modes(device: Device, n: int) -> None:
    """All modes of a spring chain of order n / 2, against scipy.linalg.eig on the companion pencil."""
    system = examples.spring_chain(n // 2)
    arrays, pencil = [device.put(M) for M in system], companion(*system)
    times, results = race(
        {"ours": lambda: device.wait(vibration.modes(*arrays)), "eig": lambda: scipy.linalg.eig(*pencil)}, 2
    )
    difference = np.abs(device.get(results["ours"].eigenvalues) / np.sort(results["eig"][0].real) - 1).max()
    row = [n // 2, *map(seconds, times.values()), goal(times["eig"] / times["ours"], 8), f"{difference:.0e}"]
    table(["n", "vibration.modes", "scipy.linalg.eig", "lead", "difference in eigenvalues"], [row])


def queues(device: Device, n: int) -> None:
    """qbd.solve on a dense random chain, against line-solver's two routines."""
    try:
        from line_solver.lib.thirdparty.butools.mam.qbd import QBDFundamentalMatrices
        from line_solver.lib.thirdparty.smc import qbd_cr
    except ImportError:
        print("\nline-solver is absent")
        return

    def rows() -> Iterator[list[str]]:
        for load in (0.8, 0.999):
            draws = np.random.default_rng(0).random((3, n, n))
            blocks = [
                rate * M / M.sum(axis=1, keepdims=True)
                for rate, M in zip((0.3, 0.7 - 0.3 * load, 0.3 * load), draws, strict=True)
            ]
            arrays = [device.put(M) for M in blocks]
            times, results = race(
                {
                    "ours": lambda x=arrays: device.wait(qbd.solve(*x)).G,
                    "smc": lambda x=blocks: qbd_cr(*(M.copy() for M in x))["G"],
                    "butools": lambda x=blocks: QBDFundamentalMatrices(*map(np.matrix, x), matrices="G"),
                },
                2,
            )
            G = device.get(results.pop("ours"))
            difference = max(np.abs(G - np.asarray(other)).sum(axis=1).max() for other in results.values())
            lead = min(times["smc"], times["butools"]) / times["ours"]
            yield [str(load), *map(seconds, times.values()), goal(lead, 1), f"{difference:.0e}"]

    table(["load", "qbd.solve", "qbd_cr", "QBDFundamentalMatrices", "lead", "difference in G"], rows())

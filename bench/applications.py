"""The applications beside what their users would otherwise call."""

import contextlib
from collections.abc import Iterator
from functools import partial

import mpmath
import numpy as np
import scipy.linalg

from qme_xp import examples, qbd, roots, solve, vibration
from qme_xp import leads as lead
from tests.reference import companion, heavy_queue
from tests.roots.chains import cantilever
from tests.roots.membranes import membrane
from tests.solvent.fields import by_mpmath, strip, teletraffic, zigzag

from .harness import Device, goal, race, seconds, table
from .rivals import sancho_rubio, shift_invert


def modes(device: Device, n: int) -> None:
    """All modes of a spring chain of order n / 2, against scipy.linalg.eig on the companion pencil."""
    system = examples.spring_chain(n // 2)
    arrays, pencil = [device.put(M) for M in system], companion(*system)
    times, results = race(
        {"ours": lambda: device.wait(vibration.modes(*arrays)), "eig": lambda: scipy.linalg.eig(*pencil)}
    )
    difference = np.abs(device.get(results["ours"].eigenvalues) / np.sort(results["eig"][0].real) - 1).max()
    row = [n // 2, *map(seconds, times.values()), goal(times["eig"] / times["ours"], 8), f"{difference:.0e}"]
    table(["n", "vibration.modes", "scipy.linalg.eig", "speed-up", "difference in eigenvalues"], [row])


def frequencies(device: Device, n: int) -> None:
    """The response of 0.4 n unknowns at 2 n frequencies, against an LU at each."""
    elements = max(2, n // 5)
    order = 2 * elements
    force = np.eye(order)[-2]
    springs = 2 * np.eye(order) - np.eye(order, k=1) - np.eye(order, k=-1)
    masses = np.diag(np.random.default_rng(0).uniform(1, 2, order))
    dampers = np.diag(np.random.default_rng(1).uniform(0, 0.02, order))
    M, K = (N.toarray() for N in cantilever(elements))

    def row(name: str, M: np.ndarray, D: np.ndarray, K: np.ndarray, highest: float) -> list[str]:
        omega = np.linspace(0, highest, 2 * n)

        def by_lu() -> np.ndarray:
            factors = (scipy.linalg.lu_factor(K + 1j * w * D - w * w * M, check_finite=False) for w in omega)
            return np.array([scipy.linalg.lu_solve(each, force, check_finite=False) for each in factors])

        arrays = [device.put(N) for N in (M, D, K)]
        ours = partial(vibration.frequency_response, *arrays, force, omega)
        times, found = race({"ours": lambda: device.wait(ours()), "LU": by_lu})
        errors = np.linalg.norm(device.get(found["ours"]) - found["LU"], axis=1) / np.linalg.norm(found["LU"], axis=1)
        share = goal(times["ours"] / times["LU"], 0.25, most=True)
        return [name, seconds(times["ours"]), seconds(times["LU"]), share, f"{errors.max():.0e}"]

    systems = [
        ("a chain with dampers", masses, dampers, springs, 2.5),
        ("the same with hysteresis", masses, dampers, springs * (1 + 0.01j), 2.5),
        ("a cantilever, through its first six modes", M, K / 100 * elements**2, K, 17 / elements**2),
    ]
    header = ["system", "frequency_response", "an LU each", "share", "largest difference"]
    table(header, (row(*system) for system in systems))


def few_modes(_: Device, n: int) -> None:
    """The 12 slowest modes of a membrane of (n / 2)² unknowns, and six roots of Example 2 at n², all sparse."""
    system, exact = membrane(n // 2, 1e-3, 1e-2)
    contenders = {
        "ours": lambda: vibration.modes(*system, count=12, damping="any").eigenvalues,
        "eigs": lambda: shift_invert(*system, 12),
    }
    times, results = race(contenders)
    error = np.abs(np.abs(results["ours"]) / np.abs(exact[:12]) - 1).max()
    ratio = goal(times["ours"] / times["eigs"], 2, most=True)
    row = [(n // 2) ** 2, *map(seconds, times.values()), ratio, f"{error:.0e}"]
    table(["unknowns", "vibration.modes", "shift-invert eigs", "ratio", "error"], [row])

    problem = examples.example2(n**2, sparse=True)
    times, _ = race({"ours": lambda: roots(*problem, count=6, near=-1)})
    table(["unknowns", "six roots of Example 2 near −1"], [[n**2, seconds(times["ours"])]])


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
                }
            )
            G = device.get(results.pop("ours"))
            difference = max(np.abs(G - np.asarray(other)).sum(axis=1).max() for other in results.values())
            speed_up = min(times["smc"], times["butools"]) / times["ours"]
            yield [str(load), *map(seconds, times.values()), goal(speed_up, 1), f"{difference:.0e}"]

    table(["load", "qbd.solve", "qbd_cr", "QBDFundamentalMatrices", "speed-up", "difference in G"], rows())


def leads(device: Device, n: int) -> None:
    """leads.solve at eta = 1e-6 against plain Sancho-Rubio: order n / 5 at one energy, and order 20 at n energies."""

    def row(name: str, H0: np.ndarray, H1: np.ndarray, energies: np.ndarray) -> list[str]:
        arrays = [device.put(x) for x in (H0, H1, energies if len(energies) > 1 else energies[0])]
        times, results = race(
            {
                "ours": lambda: device.wait(lead.solve(*arrays, eta=1e-6).g),
                "plain": lambda: np.stack([sancho_rubio(H0, H1, energy + 1e-6j) for energy in energies]),
            }
        )
        difference = np.abs(device.get(results["ours"]) - results["plain"]).max() / np.abs(results["plain"]).max()
        cells = [*map(seconds, times.values()), goal(times["plain"] / times["ours"], 2), f"{difference:.0e}"]
        return [name, str(len(H0)), str(len(energies)), *cells]

    def rows() -> Iterator[list[str]]:
        for order, energies in ((4 * max(n // 20, 1), np.array([-2.9])), (20, np.linspace(-2.9, 2.9, n))):
            yield row("square strip", strip(order, 0j)[0][1].real, -np.eye(order), energies)
            yield row("zigzag ribbon", *zigzag(order), energies)
            real, imaginary = np.random.default_rng(0).standard_normal((2, 2, order, order)) / (2 * order) ** 0.5
            H0, H1 = real + 1j * imaginary
            yield row("dense random", (H0 + H0.conj().T) / 2**0.5, H1, energies)

    table(["lead", "n", "energies", "leads.solve", "Sancho-Rubio", "speed-up", "difference in g"], rows())


def long_layers(device: Device, n: int) -> None:
    """leads.solve on a layer of n / 5 sites with a hopping of rank n / 100, against QZ on the full pencil."""
    width = max(n // 100, 1)
    length = 20
    order = width * length
    rng = np.random.default_rng(0)
    along, across = (-np.eye(size, k=1) - np.eye(size, k=-1) for size in (length, width))
    wire = np.kron(along, np.eye(width)) + np.kron(np.eye(length), across) + np.diag(rng.uniform(-0.2, 0.2, order))
    link = -np.eye(order, k=width - order)
    real, imaginary = rng.standard_normal((2, order, order))
    U = np.linalg.qr(real + 1j * imaginary).Q
    energy = 0.3

    def row(name: str, H0: np.ndarray, H1: np.ndarray, eta: float) -> list[str]:
        arrays = [device.put(M) for M in (H0, H1)]
        pencil = companion(H1 + 0j, H0 - complex(energy, eta) * np.eye(order), H1.conj().T)
        contenders = {
            "ours": lambda: device.wait(lead.solve(*arrays, energy, eta=eta).g),
            "qz": lambda: scipy.linalg.qz(*pencil, output="complex"),
        }
        times, _ = race(contenders)
        return [
            name,
            str(order),
            str(width),
            f"{eta:g}",
            *map(seconds, times.values()),
            goal(times["qz"] / times["ours"], 10),
        ]

    blocks = {"dense blocks": (U @ wire @ U.conj().T, U @ link @ U.conj().T), "sparse wire": (wire, link)}
    rows = (row(name, H0, H1, eta) for name, (H0, H1) in blocks.items() for eta in (0.0, 1e-6))
    table(["lead", "n", "rank", "eta", "leads.solve", "QZ", "speed-up"], rows)


def entrywise(device: Device, n: int) -> None:
    """The time of precision="entrywise" over the standard solve's, and the teletraffic queue's worst entry."""

    def row(name: str, problem: tuple) -> list[str]:
        arrays = [device.put(M) for M in problem]
        calls = {p: lambda p=p: device.wait(solve(*arrays, precision=p).X) for p in ("standard", "entrywise")}
        times = race(calls)[0]
        return [name, *map(seconds, times.values()), goal(times["entrywise"] / times["standard"], 2.5, most=True)]

    problems = {"stochastic": examples.stochastic(n), "queue at load 0.5": heavy_queue(n, 0.5)}
    table(["problem", "standard", "entrywise", "ratio"], (row(*item) for item in problems.items()))

    blocks = teletraffic()
    found = {f"qbd.solve, {p}": qbd.solve(*blocks, precision=p).G for p in ("entrywise", "standard")}
    with contextlib.suppress(ImportError):
        from line_solver.lib.thirdparty.butools.mam.qbd import QBDFundamentalMatrices
        from line_solver.lib.thirdparty.smc import qbd_cr

        found["SMCSolver's qbd_cr"] = qbd_cr(*(M.copy() for M in blocks))["G"]
        found["BuTools' QBDFundamentalMatrices"] = np.asarray(
            QBDFundamentalMatrices(*map(np.matrix, blocks), matrices="G")
        )
    with mpmath.workdps(120):  # the chain is the one whose rows sum to zero exactly
        down, local, up = (np.vectorize(mpmath.mpf)(M) for M in blocks)
        G = by_mpmath(up, local - np.diag((down + local + up).sum(axis=1)), down, digits=120)
    table(
        ["solver", "worst relative error of an entry"],
        [[name, f"{np.abs(M / G - 1).max():.0e}"] for name, M in found.items()],
    )

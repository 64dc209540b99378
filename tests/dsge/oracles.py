"""Rational-expectations models with known verdicts, as (lead, current, lag)."""

import numpy as np
import scipy.linalg

KAPPA = 0.1
BETA = 0.99

Model = tuple[np.ndarray, np.ndarray, np.ndarray]


def keynesian(phi: float, rho: float) -> Model:
    """Output, inflation, the interest rate and a demand shock. It is determinate for phi > 1 and |rho| ≤ 1."""
    unit = np.eye(4)
    lead = np.outer(unit[0], [1, 1, 0, 0]) + BETA * np.outer(unit[1], unit[1])
    current = np.array([[-1, 0, -1, 1], [KAPPA, -1, 0, 0], [0, 0, -1, 0], [0, 0, 0, -1]])
    return lead, current + phi * np.outer(unit[2], unit[1]), rho * np.outer(unit[3], unit[3])


def impact(phi: complex, rho: complex) -> tuple[complex, ...]:
    """Its response to a unit of the shock."""
    output = (1 - BETA * rho) / ((1 - rho) * (1 - BETA * rho) + KAPPA * (phi - rho))
    inflation = KAPPA * output / (1 - BETA * rho)
    return output, inflation, phi * inflation, 1


def economies(members: list[Model], *, trade: float = 0.0, contagion: float = 0.0) -> Model:
    """Each one's output is demand for the next, and each shock feeds the next. The roots are those of the members."""
    lead, current, lag = (scipy.linalg.block_diag(*blocks) for blocks in zip(*members, strict=True))
    for first in range(4, len(lead), 4):
        current[first, first - 4] = trade
        lag[first + 3, first - 1] = contagion
    return lead, current, lag


def in_units(model: Model, rows: np.ndarray, columns: np.ndarray) -> Model:
    lead, current, lag = (rows[:, None] * M * columns for M in model)
    return lead, current, lag


def with_trends(rng: np.random.Generator) -> tuple[Model, np.ndarray, np.ndarray]:
    """A model with unit roots, its shocks, and its variances. Its equations may be mixed with each other."""
    rho, decay = rng.uniform(-0.9, 0.9, 2)
    a, b = rng.uniform(0.1, 3, 2)
    size = 10 ** rng.uniform(-5, 2)  # of the walk's steps
    beta = rng.uniform(0.1, 0.9)
    walk, cycle, level, growth, multiple, spread, nothing, echo, constant, price = np.eye(10)
    none = 0 * walk
    of_cycle = 1 / (1 - rho**2)
    equations = [  # lead, current, lag, shocks, and the variance of the variable that it determines
        (none, -walk, walk, [size, 0], np.inf),
        (none, -cycle, rho * cycle, [0, 1], of_cycle),
        (none, a * walk + cycle - level, none, [0, 0], np.inf),
        (none, level - growth, -level, [0, 0], (a * size) ** 2 + 2 / (1 + rho)),
        (none, b * walk - multiple, none, [0, 0], np.inf),
        (none, level - a / b * multiple - spread, none, [0, 0], of_cycle),
        (none, multiple / b - walk - nothing, none, [0, 0], 0),
        (none, -echo, decay * echo + nothing, [0, 0], 0),
        (none, -constant, constant, [0, 0], 0),
        (beta * price, spread + constant - price, none, [0, 0], of_cycle / (1 - beta * rho) ** 2),
    ]
    *matrices, variances = map(np.array, zip(*equations, strict=True))
    mixing = np.eye(10)[rng.permutation(10)] + rng.choice([0, 0.1]) * rng.standard_normal((10, 10))
    lead, current, lag, shock = (mixing @ M for M in matrices)
    return (lead, current, lag), shock, variances

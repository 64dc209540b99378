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

"""The check of eigenpairs."""

from typing import Any

import numpy as np


def weights_of(values: Any) -> list[Any]:
    """z², z and 1, divided by z² where z is large."""
    large = np.abs(values) > 1
    z, one = np.where(large, 1, values), np.where(large, np.where(np.isinf(values), 0, 1 / values), 1)
    return [z * z, z * one, one * one]


def backward_errors(given: Any, norms: list[float], values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    weights = weights_of(values)
    misfit = np.linalg.norm(sum(M @ vectors * w for M, w in zip(given, weights, strict=True)), axis=0)
    size = sum(norm * np.abs(w) for norm, w in zip(norms, weights, strict=True))
    return np.nan_to_num(misfit / np.where(misfit == 0, 1, size), nan=np.inf)

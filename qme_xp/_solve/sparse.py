"""Sparse coefficients, which try the band before they are made dense."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from qme_backends import HOST, Backend, backend_of

from .._banded import BandAnswer, as_band, band_solution
from .._batch import Solution, as_numbers, common_dtype, common_shape, memory, succeeded
from .._solvent import BAND_MIN_ORDER, Options
from .band_route import try_band


def while_sparse(be: Backend, options: Options, given: Mapping[str, Any]) -> BandAnswer | None:
    """The band's answer, with its windows solved on `be`; None if the problem or the options do not suit it."""
    values = _sparse_values(options, given)
    if values is None:
        return None
    dtype = np.dtype(common_dtype(be, values))
    return try_band(be, options, as_band(**values, n=common_shape(values).order, dtype=dtype))


def dense_from_sparse(options: Options, given: Mapping[str, Any]) -> Solution | None:
    """A solution with a dense X, if the band finds one."""
    values = _sparse_values(options, given)
    if values is None:
        return None
    n = common_shape(values).order
    memory.require_matrices(HOST, 1, (n, n), np.dtype(common_dtype(HOST, values)).itemsize, "a dense X")
    answer = while_sparse(HOST, options, values)
    if answer is None or not succeeded(answer.verdict.status):
        return None
    return band_solution(answer)._replace(X=answer.verdict.X.toarray())


def _sparse_values(options: Options, given: Mapping[str, Any]) -> dict[str, Any] | None:
    """The checked coefficients of one large problem on the host, of which at least one is sparse."""
    if not (any(map(scipy.sparse.issparse, given.values())) and options.allows_band and not options.dual):
        return None
    values = {name: as_numbers(name, value) for name, value in given.items()}
    if any(backend_of(value) is not HOST for value in values.values()):
        return None
    shape = common_shape(values)
    return values if shape.batch == () and shape.order >= BAND_MIN_ORDER else None

"""Levels, tails and moments of a stationary law, as sums of positive terms."""

import math
from typing import NamedTuple

import numpy as np

from qme_backends import Array, Backend

from .._linalg import copied, row_sums
from ._chain import totals


class Series(NamedTuple):
    """The vectors of the lowest levels. From the `last` on, each is the one before times R."""

    lower: tuple[Array, ...]
    last: Array
    R: Array
    sums: Array  # (I − R)⁻¹


def level(be: Backend, series: Series, k: int) -> Array:
    depth = len(series.lower)
    if k < depth:
        return copied(series.lower[k])
    return _times_power(be, series, k - depth)


def tail(be: Backend, series: Series, k: int) -> Array:
    first = level(be, series, max(k, len(series.lower)))
    beyond = first * row_sums(be, series.sums)
    return row_sums(be, be.xp.concat([*series.lower[k:], beyond], axis=-1))


def moment(be: Backend, series: Series, p: int) -> Array:
    """A probability is multiplied by its level p times, as the power alone might overflow."""
    xp = be.xp
    beyond = _weighted_sum(be, series, p)
    if len(series.lower) == 0:
        total = row_sums(be, beyond)
    else:
        sizes = [vector.shape[-1] for vector in series.lower]
        heights = be.asarray(np.repeat(np.arange(len(sizes)), sizes), beyond.dtype)
        terms = xp.concat(list(series.lower), axis=-1)
        for _ in range(p):
            terms = terms * heights
        total = row_sums(be, terms) + row_sums(be, beyond)
    has_overflowed = xp.isnan(total) & xp.isfinite(row_sums(be, series.last))  # infinity has met a zero of R
    return xp.where(has_overflowed, math.inf, total)


def _weighted_sum(be: Backend, series: Series, p: int) -> Array:
    """y_p = Σ kᵖ π_k from the last level L on. Shifting k gives y_q (I − R) = L^q π_L + Σ C(q, i) y_i R over i < q."""
    source = series.last[..., None, :]
    rows = [be.matmul(source, series.sums)]
    for q in range(1, p + 1):
        source = source * len(series.lower)
        earlier = sum(float(math.comb(q, i)) * row for i, row in enumerate(rows))
        rows.append(be.matmul(source + be.matmul(earlier, series.R), series.sums))
    return rows[p][..., 0, :]


def _times_power(be: Backend, series: Series, k: int) -> Array:
    """π_L Rᵏ, by squaring.

    A row of R that hardly decays has lost that decay to rounding, and each squaring would double the loss. But
    s = (I + … + Rᵐ⁻¹) 1 + Rᵐ s for s = (I − R)⁻¹ 1, so while the first term is the smaller, it says what the second is.
    """
    xp = be.xp
    row = copied(series.last)[..., None, :]
    power = series.R
    whole = be.detach(totals(be, series.sums))
    head = xp.ones_like(whole)
    while k > power.shape[-1]:  # fewer products with a row are cheaper than one squaring
        if k % 2 == 1:
            row = be.matmul(row, power)
        k //= 2
        head = head + be.matmul(be.detach(power), head)
        power = be.matmul(power, power)
        rest = be.matmul(be.detach(power), whole)
        power = power * xp.where(head < rest, (whole - head) / rest, 1.0)
    for _ in range(k):
        row = be.matmul(row, power)
    return row[..., 0, :]

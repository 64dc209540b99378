"""The lowest levels of a queue, each with its own blocks, and their stationary vectors."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qme_backends import Array

from .._api.inputs import as_numbers, convert, require_finite
from .._linalg.dtypes import is_single
from .._linalg.m_matrix import differentiable_inverse
from .chain import Chain, closed_classes, cycles

_PARTS = ("local", "up", "down")


class Level(NamedTuple):
    local: Array
    up: Array
    back: Array  # from the level above


def named_blocks(boundary: Any) -> dict[str, Any]:
    triples = list(boundary) if isinstance(boundary, list | tuple) else []
    if not triples or not all(isinstance(triple, list | tuple) and len(triple) == 3 for triple in triples):
        raise ValueError("boundary must be a list with a triple (local, up, down) for each of at least one level")
    return {
        name: as_numbers(name, block)
        for k, triple in enumerate(triples)
        for name, block in zip((f"boundary[{k}]'s {part}" for part in _PARTS), triple, strict=True)
    }


def levels(chain: Chain, named: Mapping[str, Any]) -> list[Level]:
    """The checked levels of the boundary, or the one of `local0`."""
    if not named:
        return [Level(chain.generator("local0", chain.given["local0"], {"up": chain.up})[0], chain.up, chain.down)]
    names, n = list(named), chain.up.shape[-1]
    sizes = [np.shape(named[name])[-1] if np.ndim(named[name]) else 0 for name in names[::3]] + [n]
    for k in reversed(range(len(sizes) - 1)):  # a level given by a number has the size that its moves up suggest
        up = named[names[3 * k + 1]]
        sizes[k] = sizes[k] or (np.shape(up)[-2] if np.ndim(up) > 1 else sizes[k + 1])

    found = []
    below: dict[str, Array] = {}
    for k, (here, above) in enumerate(pairwise(sizes)):
        local, up, back = names[3 * k : 3 * k + 3]
        rises, falls = (
            chain.rates(name, _block(chain, name, named[name], shape))
            for name, shape in ((up, (here, above)), (back, (above, here)))
        )
        generator = chain.generator(local, _block(chain, local, named[local], (here, here)), {up: rises, **below})[0]
        found.append(Level(generator, rises, falls))
        below = {back: falls}
    chain.generator("local", chain.given["local"], {"up": chain.up, **below})
    return found


def _block(chain: Chain, name: str, value: Any, shape: tuple[int, int]) -> Array:
    be, batch = chain.be, tuple(chain.up.shape[:-2])
    M = convert(
        be,
        value.toarray() if scipy.sparse.issparse(value) else value,
        "float32" if is_single(be, chain.up) else "float64",
    )
    if M.ndim < 2 and shape[0] == shape[1] and tuple(M.shape) in ((), shape[:1]):
        M = M * be.eye(shape[0], M.dtype)
    elif M.ndim == 1 and 1 in shape and M.shape[0] == max(shape):
        M = be.xp.reshape(M, shape)
    if tuple(M.shape) not in (shape, (*batch, *shape)):
        raise ValueError(f"{name} must have shape {shape}, to fit the levels that it links; got {tuple(M.shape)}")
    require_finite(be, {name: M})
    return be.xp.broadcast_to(M, (*batch, *shape))


def weights(chain: Chain, boundary: list[Level], G: Array) -> tuple[Array, ...]:
    """The stationary vectors of the boundary and of the first repeating level, up to a factor, with no subtraction.

    Level by level from the top, the chain is watched on one level until it goes below it.
    """
    be, xp, mul = chain.be, chain.be.xp, chain.be.matmul
    watched, rates = chain.local + mul(chain.up, G), []
    for level in reversed(boundary):
        exits = be.row_sums(level.back)[..., None]
        rate = mul(level.up, differentiable_inverse(be, watched, xp.ones_like(exits), exits))
        rule = "the stationary distribution is not unique, or leaves level 0 out: every phase must lead down to it"
        chain.forbid(~xp.isfinite(be.norm_inf(rate)), rule, "a time spent above it", be.norm_inf(rate))
        watched = level.local + mul(rate, level.back)
        rates.append(rate)
    marks = closed_classes(be, watched)
    count = xp.sum(xp.astype(marks, G.dtype), axis=(-2, -1))
    rule = "the stationary distribution is not unique: the queue must have one closed class of states"
    chain.forbid(count > 1, rule, "the number of closed classes", count)
    rows = [xp.sum(xp.where(marks, cycles(be, watched, marks), 0.0), axis=-2, keepdims=True)]
    for rate in reversed(rates):
        rows.append(mul(rows[-1], rate))
    return tuple(row[..., 0, :] for row in rows)

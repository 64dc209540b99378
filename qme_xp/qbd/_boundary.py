"""Read the lowest levels of a queue, each of which has blocks of its own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qme_backends import Array

from .._batch import Usage, as_numbers
from .._linalg import eye
from ._chain import Chain
from ._check import Level
from ._reader import Reader


class _Names(NamedTuple):
    """What the messages call the blocks of one level."""

    local: str
    up: str
    down: str


def _names(k: int) -> _Names:
    return _Names(*(f"boundary[{k}]'s {part}" for part in _Names._fields))


def named_blocks(boundary: Any) -> dict[str, Any]:
    """The blocks of the argument `boundary`, by name."""
    has_levels = isinstance(boundary, list | tuple) and len(boundary) > 0
    if not has_levels or not all(isinstance(triple, list | tuple) and len(triple) == 3 for triple in boundary):
        raise ValueError("boundary must be a list with a triple (local, up, down) for each of at least one level")
    blocks = {}
    for k, triple in enumerate(boundary):
        for name, block in zip(_names(k), triple, strict=True):
            blocks[name] = as_numbers(name, block)
    return blocks


def read_level_zero(reader: Reader, chain: Chain) -> Level:
    """The boundary that `local0` stands for."""
    local = reader.given["local0"]
    moves = reader.moves("local0", local)
    reader.require_sums({"local0": local, "up": chain.up})
    return Level(moves, up=chain.up, back=chain.down)


def read_levels(reader: Reader, chain: Chain) -> list[Level]:
    blocks = reader.boundary
    count = len(blocks) // len(_Names._fields)
    sizes = _numbers_of_phases(blocks, count, chain.up.shape[-1])
    levels = []
    falls: dict[str, Array] = {}  # the moves down from the level in hand; level 0 has none
    for k in range(count):
        names = _names(k)
        here = sizes[k]
        above = sizes[k + 1]
        up = reader.rates(names.up, _block(reader, names.up, (here, above)))
        back = reader.rates(names.down, _block(reader, names.down, (above, here)))
        local = _block(reader, names.local, (here, here))
        levels.append(Level(reader.moves(names.local, local), up, back))
        reader.require_sums({names.local: local, names.up: up, **falls})
        falls = {names.down: back}
    reader.require_sums({"local": reader.given["local"], "up": chain.up, **falls})
    return levels


def _numbers_of_phases(blocks: Mapping[str, Any], count: int, repeating: int) -> list[int]:
    """Of each level, and of the repeating ones. A local block that is a number takes the size of its neighbours."""
    sizes = [repeating]
    for k in reversed(range(count)):
        names = _names(k)
        local = np.shape(blocks[names.local])
        up = np.shape(blocks[names.up])
        if len(local) > 0 and local[-1] > 0:
            sizes.append(local[-1])
        elif len(up) > 1:
            sizes.append(up[-2])
        else:
            sizes.append(sizes[-1])
    return sizes[::-1]


def _block(reader: Reader, name: str, shape: tuple[int, int]) -> Array:
    """The block as a dense matrix of that shape, for each member of the batch."""
    be = reader.be
    block = reader.boundary[name]
    given = tuple(np.shape(block))
    rows, columns = shape
    is_diagonal = rows == columns and given in ((), (rows,))
    is_flat = 1 in shape and given == (rows * columns,)
    if not (is_diagonal or is_flat or given in (shape, (*reader.call.batch, *shape))):
        raise ValueError(f"{name} must have shape {shape}, to fit the levels that it links; got {given}")

    alone = reader.call._replace(values={name: block}, order=max(shape), batch=given[:-2], usage=Usage(linked=0))
    if not any(reader.chunk.origin):  # the first chunk looks at the whole block
        alone.require_readable()
    M = alone.converted(reader.chunk)[name]
    if is_diagonal:
        M = M * eye(be, rows, M.dtype)
    elif is_flat:
        M = be.xp.reshape(M, shape)
    stacked = (*reader.chunk.batch, *shape)
    reader.boundary[name] = M if tuple(M.shape) == stacked else be.xp.broadcast_to(M, stacked)
    return reader.boundary[name]

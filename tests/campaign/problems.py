"""The small dense problems that a seed stands for."""

import numpy as np

from ..solvent import fields, planted
from ..solvent.planted import DTYPES, SOLVABLE, UNSOLVABLE, Case

KINDS = (*SOLVABLE, *UNSOLVABLE, *fields.KINDS)
ORDERS = (2, 3, 5, 8, 12)
GROUP = 4  # problems of one kind, order and dtype

_COMPLEX = ("complex128", "complex64")
_SLOW = ("ribbon", "topological wire", "stiff queue")  # their answers come from mpmath
_SHARES = np.array([0.1 if kind in _SLOW else 1 for kind in KINDS])
_SHARE_OF_LARGE = 0.02  # each costs as much as dozens of small ones


def draw(seed: int, orders: tuple[int, ...] | None) -> tuple[str, list[Case]]:
    """A dtype and a group of problems. Without `orders`, most are small and a few are large."""
    rng = np.random.default_rng(seed)
    kind = str(rng.choice(KINDS, p=_SHARES / _SHARES.sum()))
    dtype = str(rng.choice(_COMPLEX if kind in fields.LEADS else DTYPES))
    n = int(rng.choice(orders or ORDERS))
    if orders is None and rng.random() < _SHARE_OF_LARGE:
        # Structure is looked for from n = 32, and low rank from 96.
        if kind in fields.LEADS:
            n = int(rng.choice([33, 50, 100, 200], p=[0.6, 0.25, 0.1, 0.05]))
        elif kind not in fields.KINDS:
            n = 33
    make = fields.case if kind in fields.KINDS else planted.case
    return dtype, [make(GROUP * seed + member, kind, n, dtype) for member in range(GROUP)]

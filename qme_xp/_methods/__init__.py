"""The methods, one a file. Each is a small state and a step; `qme_xp._driver` owns the loop."""

from .base import Estimate, Method
from .bernoulli import Bernoulli
from .cyclic_reduction import CyclicReduction
from .doubling import Doubling, NarrowDoubling, RotatedDoubling
from .newton import Newton

__all__ = ["METHODS", "CyclicReduction", "Estimate", "Method", "NarrowDoubling", "RotatedDoubling"]

METHODS: dict[str, Method] = {
    "auto": CyclicReduction(),
    "cr": CyclicReduction(),
    "da": Doubling(),
    "newton": Newton(),
    "bl1": Bernoulli(implicit=True, gamma=0),
    "bl1-du": Bernoulli(implicit=True, gamma=1),
    "bl2": Bernoulli(implicit=False, gamma=0),
    "bl2-du1": Bernoulli(implicit=False, gamma=1),
    "bl2-du2": Bernoulli(implicit=False, gamma=2),
}

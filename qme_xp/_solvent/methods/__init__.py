"""The methods, one a file. A method proposes an X and never decides success; `loop` runs the iterative ones."""

from typing import Literal

from .base import Method
from .bernoulli import Bernoulli
from .cyclic_reduction import CyclicReduction
from .doubling import Doubling
from .newton import Newton

MethodName = Literal["auto", "cr", "da", "newton", "bl1", "bl1-du", "bl2", "bl2-du1", "bl2-du2", "qz"]

ITERATIONS: dict[str, Method] = {
    "cr": CyclicReduction(),
    "da": Doubling(),
    "newton": Newton(),
    "bl1": Bernoulli(is_implicit=True, gamma=0),
    "bl1-du": Bernoulli(is_implicit=True, gamma=1),
    "bl2": Bernoulli(is_implicit=False, gamma=0),
    "bl2-du1": Bernoulli(is_implicit=False, gamma=1),
    "bl2-du2": Bernoulli(is_implicit=False, gamma=2),
}
METHODS = ("auto", *ITERATIONS, "qz")

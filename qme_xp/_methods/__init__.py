"""The methods, one a file. A method proposes an X and never decides success; `loop` runs the iterative ones."""

from .base import Method
from .bernoulli import Bernoulli
from .cyclic_reduction import CyclicReduction
from .doubling import Doubling
from .newton import Newton

ITERATIONS: dict[str, Method] = {
    "cr": CyclicReduction(),
    "da": Doubling(),
    "newton": Newton(),
    "bl1": Bernoulli(implicit=True, gamma=0),
    "bl1-du": Bernoulli(implicit=True, gamma=1),
    "bl2": Bernoulli(implicit=False, gamma=0),
    "bl2-du1": Bernoulli(implicit=False, gamma=1),
    "bl2-du2": Bernoulli(implicit=False, gamma=2),
}
METHODS = ("auto", *ITERATIONS, "qz")

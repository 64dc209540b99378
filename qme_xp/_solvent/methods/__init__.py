"""The methods, one a file. A method proposes an X and never decides success; `loop` runs the iterative ones."""

from typing import Literal, NamedTuple

from .bernoulli import Bernoulli
from .cyclic_reduction import CyclicReduction
from .doubling import Doubling
from .loop import Iteration
from .newton import Newton


class Entry(NamedTuple):
    iteration: Iteration
    matrices: int  # of order n, that it holds at its peak with its check; `python -m bench memory` measures that


# The methods that `solve(method=...)` takes by name, beside "auto" and "qz".
ITERATIONS = {
    "cr": Entry(CyclicReduction(), matrices=14),
    "da": Entry(Doubling(), matrices=18),
    "newton": Entry(Newton(), matrices=16),
    "bl1": Entry(Bernoulli(is_implicit=True, gamma=0), matrices=14),
    "bl1-du": Entry(Bernoulli(is_implicit=True, gamma=1), matrices=14),
    "bl2": Entry(Bernoulli(is_implicit=False, gamma=0), matrices=14),
    "bl2-du1": Entry(Bernoulli(is_implicit=False, gamma=1), matrices=14),
    "bl2-du2": Entry(Bernoulli(is_implicit=False, gamma=2), matrices=14),
}

METHODS = ("auto", *ITERATIONS, "qz")

# The same, for type checkers.
MethodName = Literal[
    "auto",
    "cr",
    "da",
    "newton",
    "bl1",
    "bl1-du",
    "bl2",
    "bl2-du1",
    "bl2-du2",
    "qz",
]

"""Linear rational-expectations models: the policy, the shocks' impact, and the verdict of Blanchard and Kahn."""

from ._model import Model, Verdict
from ._solve import solve

__all__ = ["Model", "Verdict", "solve"]

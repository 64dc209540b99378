"""Ordered QZ on the companion pencil of one problem, on the host (Moler and Stewart, 1973)."""

import math

import numpy as np

from qme_backends import Backend

from ..companion import is_singular, ordered_qz
from ..problem import Problem
from ..proposal import Proposal, Stop


def by_qz(be: Backend, problem: Problem) -> Proposal:
    eq = problem.scaled
    no_steps = np.int32(0)
    form = None if is_singular(*eq.coefficients) else ordered_qz(eq)
    if form is None:
        return Proposal(np.full_like(eq.B, math.nan), np.int32(Stop.BROKE_DOWN), no_steps)
    return Proposal(form.solvent(), np.int32(Stop.SETTLED), no_steps, evidence=form)

"""Damped vibration, ``M x'' + D x' + K x = f``: its modes, its free response, and its response to a harmonic force.

A symmetric overdamped system is solved on the device, by the two solvents of ``M X² + D X + K = 0``. The modes and the
free response of any other come from its roots on the host. Every result is checked against M, D and K.
"""

from typing import Any

from qme_backends import HOST

from .._batch import memory, public, require_concrete, require_real
from ._frequency_response import frequency_response
from ._host import System
from ._inputs import DEVICE_MATRICES, read_system
from ._modes import Modes, modes
from ._overdamping import NotOverdampedError, flaw_of
from ._response import response

__all__ = ["Modes", "NotOverdampedError", "frequency_response", "is_overdamped", "modes", "response"]


@public
def is_overdamped(M: Any, D: Any, K: Any) -> bool:
    """Whether n slow modes are separated from n fast ones, and none of them swings or grows.

    For a symmetric system that means M > 0, D > 0, K ≥ 0 and ``(xᵀDx)² > 4 (xᵀMx)(xᵀKx)`` for every x ≠ 0.
    A nonsymmetric one must have both solvents, and either real nonpositive roots or, in some unit of time, the
    hypotheses of `qme_xp.certify`. Rigid-body modes are slow ones. Critical damping is not overdamping, and neither
    is damping within rounding of it.

    Parameters
    ----------
    M, D, K : array_like or sparse matrix
        Mass, damping and stiffness of one real system. They cannot be traced.

    Returns
    -------
    bool

    Raises
    ------
    SolveError
        If the system is not symmetric, and its modes fail their check.

    Examples
    --------
    >>> is_overdamped(1, 5, 4), is_overdamped(1, 4, 4)
    (True, False)
    """
    call = read_system(M, D, K)
    require_real(call.values)
    require_concrete(call.be, "is_overdamped", *call.values.values())
    if call.batch != ():
        raise ValueError(f"is_overdamped takes one system at a time, but M, D and K have batch shape {call.batch}")
    memory.require_on_host(call.order, "vibration", DEVICE_MATRICES)
    call.require_readable()
    matrices = call.run(call.matrices, matrices=3, results=0)
    with HOST.scope():
        return flaw_of(System.of(*map(call.be.to_host, matrices))) is None

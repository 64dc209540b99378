"""The action of a matrix exponential on one vector, at many times."""

from qme_backends import Array, Backend

_TAYLOR_TERMS = 18  # 1 / 19! is below the rounding of double precision


def propagate(be: Backend, Z: Array, vector: Array, t: Array) -> Array:
    """The columns exp(Z tⱼ) vector, for a column `vector` and times t ≥ 0.

    With a step h so short that ‖h Z‖ ≤ 1, each time is a whole number of steps and a rest. The rest is taken by
    a Taylor series, and the steps by the squares of exp(h Z), one for each binary digit. Unlike a sum over
    modes, this loses nothing when Z has no good basis of eigenvectors.
    """
    xp = be.xp
    h = be.power_of_two(1 / be.norm_inf(Z))
    steps = xp.floor(t / h)
    columns = _taylor(be, h * Z, xp.broadcast_to(vector, (Z.shape[0], t.shape[0])), t / h - steps)
    power = _taylor(be, h * Z, be.eye(Z.shape[0], Z.dtype), 1.0)
    while bool(xp.any((steps > 0) & xp.isfinite(steps))):
        columns = xp.where(steps % 2 == 1, be.matmul(power, columns), columns)
        steps, power = xp.floor(steps / 2), be.matmul(power, power)
    return xp.where(xp.isfinite(steps), columns, xp.nan)


def _taylor(be: Backend, Z: Array, columns: Array, t: Array) -> Array:
    total = columns
    for k in range(_TAYLOR_TERMS, 0, -1):
        total = columns + be.matmul(Z, total) * (t / k)
    return total

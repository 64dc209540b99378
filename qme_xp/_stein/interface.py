"""`solve_stein`: the discrete Lyapunov and Sylvester equation."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from qme_backends import Array, Backend

from .._batch import (
    FALLBACKS,
    NONFINITE_INPUT,
    Call,
    Cause,
    Chunk,
    FallbackName,
    Solution,
    Status,
    Usage,
    arguments,
    as_numbers,
    broadcast,
    common_backend,
    common_dtype,
    common_shape,
    public,
)
from .._linalg import adjoint, eye
from .derivative import solve_stein_equation

_MATRICES = 24  # that a solve may hold at once, most of them for an exact residual

_MEANINGS = {
    Status.UNSTABLE: (
        "the equation is unstable, or too nearly so for this precision: the sum of Pʲ R Qʲ converges only if the "
        "spectral radii of P and Q have a product below 1"
    ),
    Status.INACCURATE: (
        "no X was shown to reach the accuracy that success promises: the equation is too sensitive for this "
        "precision, or X is too large or too small for it"
    ),
}


@public
def solve_stein(
    P: Any, R: Any, Q: Any = None, *, throw: bool = True, fallback: FallbackName = "device"
) -> Solution[None]:
    """The X that solves ``X = P X Q + R``, where the spectral radii of P and Q have a product below one.

    Success means that a check estimated the relative error of X in the Frobenius norm to be below ``4 √eps``. It runs
    under `jit` and `vmap`, and can be differentiated.

    Parameters
    ----------
    P : scalar, (m,) or (..., m, m)
        A multiple of the identity, a diagonal, or matrices.
    R : scalar, (m,) or (..., m, n)
        Likewise, and it may be rectangular. Batch dimensions broadcast.
    Q : scalar, (n,) or (..., n, n), optional
        By default Pᴴ, as in SciPy's ``solve_discrete_lyapunov(P, R)``.
    throw : bool
        Whether a failure raises in an eager call. In any case a failed member's X is NaN, and `status` tells.
    fallback : {"device", "host"}
        Where traced code takes a member that the first attempt did not solve, as in `solve`.

    Returns
    -------
    Solution
        Its `residual` is ``‖P X Q + R − X‖ / (‖X‖ (1 + ‖P‖ ‖Q‖) + ‖R‖)`` in the Frobenius norm.

    Raises
    ------
    SolveError
        If `throw` is set and any member fails: with ``Status.UNSTABLE`` if the product is not below one.

    Examples
    --------
    >>> solve_stein(0.5, 3).X
    array([[4.]])
    """
    throw = arguments.flag("throw", throw)
    fallback = arguments.choice("fallback", fallback, FALLBACKS)
    given = {"P": P, "R": R} if Q is None else {"P": P, "R": R, "Q": Q}
    values = {name: as_numbers(name, value) for name, value in given.items()}
    be = common_backend(values)
    shapes = _shapes(values)
    *batch, m, n = shapes["R"]
    dtype = common_dtype(be, values)
    is_eager = be.can_read(*values.values())
    call = Call("solve_stein", be, values, max(m, n), tuple(batch), dtype, is_eager, usage=Usage(linked=0))

    def solve_chunk(chunk: Chunk) -> tuple[Solution[None], Array]:
        converted = call.converted(chunk)
        arrays = {name: _matrices(be, M, (*chunk.batch, *shapes[name][-2:])) for name, M in converted.items()}
        right = adjoint(be, arrays["P"]) if Q is None else arrays["Q"]
        solution, verdict = solve_stein_equation(be, arrays["P"], arrays["R"], right, fallback)
        return solution, verdict.radii

    def cause_of(status: Status, member: tuple[int, ...]) -> Cause:
        if status == Status.NONFINITE_INPUT:
            return Cause(NONFINITE_INPUT, str(call.flaws()))
        of_P, of_Q = be.to_host(radii)[member]
        return Cause(_MEANINGS[status], "" if np.isnan(of_P) else f"ρ(P) = {of_P:.12g} and ρ(Q) = {of_Q:.12g}")

    solution, radii = call.run(solve_chunk, matrices=_MATRICES, results=m * n / call.order**2)
    if throw:
        call.raise_failures(solution.status, solution, cause_of)
    return solution


def _shapes(values: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    """The shape of each argument as a full stack of matrices."""
    shape_of_R = tuple(np.shape(values["R"]))
    if 0 in shape_of_R:
        raise ValueError(f"R is empty: its shape is {shape_of_R}")
    if len(shape_of_R) < 2:
        m = n = common_shape(values).order
    else:
        m, n = shape_of_R[-2:]
    if "Q" not in values and m != n:
        raise ValueError(f"R must be square unless Q is given; got shape {shape_of_R}")

    batches = {"R": shape_of_R[:-2]}
    for name, order, side in (("P", m, "rows"), ("Q", n, "columns")):
        if name in values:
            shape = common_shape({name: values[name]}, order)
            if shape.order != order:
                raise ValueError(f"{name} has order {shape.order}, but R has {order} {side}")
            batches[name] = shape.batch
    try:
        batch = reduce(broadcast, batches.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in batches.items())
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None
    return {"P": (*batch, m, m), "R": (*batch, m, n), "Q": (*batch, n, n)}


def _matrices(be: Backend, M: Array, shape: tuple[int, ...]) -> Array:
    if M.ndim < 2:
        M = M * eye(be, shape[-1], M.dtype)
    return M if tuple(M.shape) == shape else be.xp.broadcast_to(M, shape)

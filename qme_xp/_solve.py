"""The public `solve`: check the arguments, plan from the structure, run, and report a failure."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qme_backends import Array, Backend, backend_on_mesh

from . import _options
from ._driver import Control, Progress
from ._inputs import nonfinite, prepare
from ._matrix import diagonal, epsilon
from ._methods import METHODS
from ._pipeline import Plan, solve_planned
from ._solution import Solution, SolveError, Status, explain
from ._structure import MIN_ORDER, Structure, find_structure, find_support

PRECISIONS = ("standard", "mixed", "extra")


def solve(
    A: Any,
    B: Any,
    C: Any,
    *,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    assume: str = "auto",
    precision: str = "standard",
    x0: Any = None,
    dual: bool = False,
    history: bool = False,
    callback: Callable[[Progress], object] | None = None,
    throw: bool = True,
    mesh: Any = None,
) -> Solution:
    """The minimal solvent of ``A X² + B X + C = 0``.

    Its eigenvalues are the n roots of smallest modulus of ``det(A z² + B z + C)``. Success is verified: the
    residual of the returned X is small, and X is minimal. Under JAX the result can be differentiated to any order.

    Parameters
    ----------
    A, B, C : scalar, (n,) or (..., n, n)
        A multiple of the identity, a diagonal, or matrices whose batch dimensions broadcast.
    method : str
        ``"auto"`` takes the fastest sound path and recovers from its failures. ``"cr"`` is cyclic reduction,
        ``"da"`` the paper's Algorithm 3.1 and ``"newton"`` Newton's method. ``"bl1"``, ``"bl1-du"``, ``"bl2"``,
        ``"bl2-du1"`` and ``"bl2-du2"`` are the paper's baselines.
    tol : float, optional
        Stop at the first iterate whose normalised residual is below this. By default, go as far as the dtype allows.
    max_iter : int, optional
        The cap on the steps. By default 100 for Newton's method and 1000 for the baselines. Doubling never needs
        more than 47 in double precision and 17 in single.
    assume : {"auto", "general", "hermitian"}
        ``"auto"`` looks for structure where values can be read. ``"hermitian"`` says that A, B and C are
        Hermitian and B is definite, which gives traced code the fast step.
    precision : {"standard", "mixed", "extra"}
        ``"mixed"`` iterates in single precision and refines to double. ``"extra"`` refines with a residual of
        doubled precision, for a result that is right to its last digit.
    x0 : scalar, (n,) or (..., n, n), optional
        A starting guess, for ``"da"``, ``"newton"`` and the baselines.
    dual : bool
        Also return Y, the minimal solvent of ``C Y² + B Y + A = 0``.
    history : bool
        Also return the normalised residual after each step.
    callback : callable, optional
        Called after each step of an eager solve, with an argument that has ``iteration`` and ``X``.
    throw : bool
        Whether a failure raises; in traced code, whether it fills X with NaN. Otherwise only `status` tells.
    mesh : jax.sharding.Mesh, optional
        A 2-D mesh over which the rows and columns of one problem are spread.

    Returns
    -------
    Solution
        In the library, dtype and device of the inputs.

    Raises
    ------
    SolveError
        If `throw` is set and any member fails.
    ValueError, TypeError
        For wrong shapes, types or options.
    MemoryError
        If the dense working set cannot fit.

    Examples
    --------
    >>> solve(1, -2.5, 1).X
    array([[0.5]])
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None; got {callback!r}")
    max_iter = None if max_iter is None else _options.whole_number("max_iter", max_iter)
    control = Control(_options.tolerance(tol), max_iter, _options.flag("history", history), callback)
    plan = Plan(
        _options.choice("method", method, METHODS),
        control,
        _options.choice("precision", precision, PRECISIONS),
        _options.flag("dual", dual),
    )
    _options.choice("assume", assume, ("auto", "general", "hermitian"))
    throw = _options.flag("throw", throw)
    arguments = {"A": A, "B": B, "C": C}
    if x0 is not None:
        if not METHODS[method].takes_guess:
            takers = ", ".join(repr(name) for name, other in METHODS.items() if other.takes_guess)
            raise ValueError(f"method {method!r} cannot use x0; the methods that can are {takers}")
        arguments["x0"] = x0

    operands = prepare(arguments, None if mesh is None else backend_on_mesh(mesh), refines=precision == "extra")
    be = operands.be
    with be.scope():
        given = {name: operands.stacked(i, keep_column=name in "AC") for i, name in enumerate(arguments)}
        if precision == "mixed" and epsilon(be, given["B"]) > 1e-10:
            plan = plan._replace(precision="standard")  # single precision is all that was given
        if not be.can_read(*given.values()):
            if callback is not None:
                raise ValueError("callback needs an eager solve, but this one is traced; use history=True instead")
            return _solve_traced(be, plan._replace(poison=throw), assume, given)

        solution, status = _solve_eagerly(be if callback is None else be.stepwise(), plan, assume, given)
        if history:
            steps = int(be.to_host(solution.iterations).max())
            solution = solution._replace(history=solution.history[..., :steps])  # type: ignore[index]
        if throw and status.any():
            culprits = nonfinite(be, given) or "the norm of a coefficient overflows"
            raise SolveError(explain(status, {Status.NONFINITE_INPUT: culprits}), solution)
    return solution


def _solve_traced(be: Backend, plan: Plan, assume: str, given: dict[str, Array]) -> Solution:
    hermitian = assume == "hermitian" and plan.method == "auto" and not be.distributed
    plan = plan._replace(structure=Structure(hermitian=hermitian))
    return be.run(solve_planned, plan, (given["A"], given["B"], given["C"]), given.get("x0"))


def _solve_eagerly(be: Backend, plan: Plan, assume: str, given: dict[str, Array]) -> tuple[Solution, np.ndarray]:
    """The solution by the cheapest step that the values allow, and its statuses on the host."""
    A, B, C, start = given["A"], given["B"], given["C"], given.get("x0")
    worthwhile = assume == "hermitian" or (assume == "auto" and math.prod(B.shape) >= MIN_ORDER**2)
    if plan.method == "auto" and worthwhile and not be.distributed:
        start = None if plan.dual else find_support(be, A, C)
        symmetry = assume == "hermitian" or B.shape[-1] >= MIN_ORDER  # Cholesky does not pay for tiny matrices
        structure = find_structure(be, A, B, C, symmetry=symmetry) if start is None else Structure()
        A = diagonal(be, A)[..., None] if structure.diagonal_A else A
        C = diagonal(be, C)[..., None] if structure.diagonal_C else C
        plan = plan._replace(structure=structure, narrow=start is not None, tentative=structure.definite)

    def attempt(plan: Plan) -> tuple[Solution, np.ndarray]:
        solution = be.run(solve_planned, plan, (A, B, C), start)
        return solution, be.to_host(solution.status)

    # Recovery takes as long to compile as all the rest, so it waits until a member needs it.
    plan = plan._replace(hasty=be.compiles and plan.method == "auto" and plan.precision != "extra")
    solution, status = attempt(plan)
    if plan.tentative and np.isin(status, (Status.BREAKDOWN, Status.NO_DUAL)).any():
        # Some B was not definite after all, which the general step does not mind.
        plan = plan._replace(structure=Structure(twin=plan.structure.twin), tentative=False)
        solution, status = attempt(plan)
    if plan.hasty and status.any():
        return attempt(plan._replace(hasty=False, tentative=False))
    return solution, status

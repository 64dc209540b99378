"""Derivatives through PyTorch's autograd."""

import numpy as np
import pytest

import qme_xp
from qme_xp import examples

from ..conftest import library
from ..reference import planted, stack

torch = pytest.importorskip("torch")


def problems():
    (A, B, C), _ = planted(32)
    few = np.arange(32) < 3
    return {
        "Hermitian": examples.example2(32),
        "stack": stack([examples.example2(4)] * 64),
        "zero columns": (A * few, B + np.eye(32), C * few),
        "complex": planted(3, dtype=complex)[0],
    }


def leaves(problem):
    return [library("torch").put(M).requires_grad_() for M in problem]


@pytest.mark.parametrize("name", problems())
def test_gradcheck_and_gradgradcheck(name):
    def solvents(*arrays):
        solution = qme_xp.solve(*arrays, dual=True)
        return solution.X, solution.Y

    assert torch.autograd.gradcheck(solvents, leaves(problems()[name]), fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solvents, leaves(problems()[name]), fast_mode=True)


def test_the_third_derivative():
    [b] = leaves([3.0 * np.ones(1)])
    value = qme_xp.solve(1, b, 1).X.sum()
    for _ in range(3):
        [value] = torch.autograd.grad(value, b, create_graph=True)
    assert value.item() == pytest.approx(18 / 5**2.5, rel=1e-12)


def test_the_applications_have_gradients_or_say_not():
    [load] = leaves([0.75 * np.ones(1)])
    for precision in ("standard", "entrywise"):
        mean = qme_xp.qbd.stationary(1, -1 - load, load, -load, precision=precision).mean_level
        assert torch.autograd.grad(mean, load)[0].item() == pytest.approx(16)
    assert torch.autograd.gradcheck(lambda x: qme_xp.leads.solve(x, 1, 0.3, eta=0.1).g, [load])
    assert torch.autograd.gradcheck(lambda x: qme_xp.dsge.solve(0.2, -1, x, [1]).Q, [load])
    with pytest.raises(TypeError, match="differentiated"):
        qme_xp.vibration.modes(1, 5, load)


def test_a_solution_with_a_gradient_prints():
    assert repr(qme_xp.solve(*leaves(examples.example2(3)))).startswith("Solution(CONVERGED, X: (3, 3)")


def test_a_sparse_tensor_is_refused():
    with pytest.raises(TypeError, match="sparse tensors"):
        qme_xp.solve(1, torch.eye(2).to_sparse(), 1)

"""PyTorch as its users have it: autograd, their settings, and their devices."""

import dataclasses
from unittest import mock

import numpy as np
import pytest

import qme_xp
from qme_backends import backend_of
from qme_xp import examples

from ..libraries import library
from ..reference import error, planted, stack
from .test_adapters import check_operations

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


@pytest.mark.parametrize("dtype", [float, complex])
def test_vectorised_and_mixed_modes(dtype):
    def solvent(*arrays):
        return qme_xp.solve(*arrays).X

    arrays = leaves(planted(2, dtype=dtype)[0])
    modes = {"check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(solvent, arrays, check_forward_ad=True, **modes)
    assert torch.autograd.gradgradcheck(solvent, arrays, check_fwd_over_rev=True, **modes)


@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_a_vectorised_jacobian(strategy):
    b = torch.tensor([2.5, 3.0], dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(
        lambda b: qme_xp.solve(1, b, 1).X.diagonal(), b, vectorize=True, strategy=strategy
    )
    torch.testing.assert_close(jacobian, torch.diag((b / torch.sqrt(b**2 - 4) - 1) / 2))


def test_torch_compile_leaves_a_solve_alone():
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    b = torch.tensor([1.25, 1.25, 1.25], dtype=torch.float64)
    trace = torch.compile(lambda b: qme_xp.solve(1, 2 * b, 1).X.trace(), backend=backend)(b)
    assert trace.item() == pytest.approx(-1.5)
    assert len(graphs) <= 2  # one before the solve, and one after it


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
        qme_xp.vibration.is_overdamped(1, 5, load)


def test_a_solution_with_a_gradient_prints():
    assert repr(qme_xp.solve(*leaves(examples.example2(3)))).startswith("Solution(CONVERGED, X: (3, 3)")


def test_a_sparse_tensor_is_refused():
    with pytest.raises(TypeError, match="sparse tensors"):
        qme_xp.solve(1, torch.eye(2).to_sparse(), 1)


def single_problem():
    (A, B, C), X = planted(40)
    return [torch.tensor(M, dtype=torch.float32) for M in (A, B, C)], X


def test_autocast_reaches_neither_the_solve_nor_its_gradient():
    (A, B, C), X = single_problem()
    C.requires_grad_()
    [expected] = torch.autograd.grad(qme_xp.solve(A, B, C).X.sum(), C)
    with torch.autocast("cpu"):
        found = qme_xp.solve(A, B, C).X
        [gradient] = torch.autograd.grad(found.sum(), C)
        assert torch.is_autocast_enabled("cpu")
    assert error(found.detach().numpy(), X) < 1e-5
    assert torch.equal(gradient, expected)


PRODUCTS = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
SHORTCUTS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "for CUDA": lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    "for all": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


def settings():
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = None
    return overall, *(product.fp32_precision for product in PRODUCTS)


@pytest.fixture(params=SHORTCUTS)
def shortcut(request):
    SHORTCUTS[request.param]()
    yield
    torch.set_float32_matmul_precision("highest")
    for owner in (torch.backends, *PRODUCTS):
        owner.fp32_precision = "none"


def test_tf32_is_off_in_every_product_and_is_left_as_it_was(shortcut, monkeypatch):
    (A, B, C), _ = single_problem()
    before = settings()
    seen = set()

    def matmul(be, a, b):
        seen.update(product.fp32_precision for product in PRODUCTS)
        return a @ b

    monkeypatch.setattr(type(backend_of(A)), "matmul", matmul)
    qme_xp.solve(A, B.requires_grad_(), C).X.sum().backward()
    with pytest.raises(qme_xp.SolveError):
        qme_xp.solve(1, torch.ones(1), 1)
    assert seen == {"ieee"}
    assert settings() == before


@pytest.mark.parametrize("transform", ["grad", "vmap", "jacfwd"])
def test_torch_func_is_refused_by_name(transform):
    with pytest.raises(TypeError, match=r"torch\.func"):
        getattr(torch.func, transform)(lambda b: qme_xp.solve(1, b, 1).X.sum())(torch.full((2,), 4.0))


def test_singular_members_cost_no_further_inversions(monkeypatch):
    counts = []
    for name in ("inv", "inv_ex"):
        monkeypatch.setattr(torch.linalg, name, mock.Mock(wraps=getattr(torch.linalg, name)))
    for singular in (1, 256):
        B = np.tile([[4.0, 1], [0, 4]], (1024, 1, 1))
        B[: 4 * singular : 4] = 1
        torch.linalg.inv_ex.reset_mock()
        library("torch").solve(np.eye(2), B, np.eye(2), method="cr", throw=False)
        counts.append(torch.linalg.inv_ex.call_count)
    assert counts[0] == counts[1] > 0
    assert torch.linalg.inv.call_count == 0


@pytest.mark.parametrize("operation", ["inv", "inverse_cholesky", "power_of_two"])
def test_an_operation_reads_no_value(operation):
    a = torch.empty((4, 3, 3), device="meta")  # which has none to read
    assert getattr(backend_of(a), operation)(a).shape == a.shape


def test_powers_of_two_do_not_rest_on_pow():
    x = torch.tensor(np.nextafter(2.0 ** np.arange(-1000, 1000), 0))  # log2 rounds these up to whole numbers
    assert np.array_equal(backend_of(x).power_of_two(x), 2.0 ** np.arange(-1001, 999))


@pytest.mark.parametrize("kind", ["cuda", "xpu", "mps"])
def test_a_gpu_is_waited_for_and_measured(kind, monkeypatch):
    module = getattr(torch, kind)
    if kind == "mps":
        readings = {"recommended_max_memory": 1000, "current_allocated_memory": 300}
    else:
        readings = {"mem_get_info": (500, 1000), "memory_reserved": 500, "memory_allocated": 300}
        readings["get_device_properties"] = mock.Mock(has_fp64=True)
    for name, value in {"synchronize": None, **readings}.items():
        monkeypatch.setattr(module, name, mock.Mock(return_value=value))
    x = torch.ones(1)
    be = dataclasses.replace(backend_of(x), device=torch.device(kind))
    be.wait(x)
    assert module.synchronize.call_count == 1
    assert be.device_info.free_memory() == 700
    assert (be.device_info.reads_stall, backend_of(x).device_info.reads_stall) == (True, False)


def test_flushing_that_the_caller_has_turned_on_is_noticed():
    tiny = torch.tensor([[1e-38]], dtype=torch.float32)
    B = torch.tensor([[2.5e-38]], dtype=torch.float32)
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor does not flush")
    try:
        with pytest.raises(qme_xp.SolveError, match="subnormal"):
            qme_xp.solve(tiny, B, tiny)
    finally:
        torch.set_flush_denormal(False)


@pytest.fixture
def few_kernels(monkeypatch):
    """Those of Apple's GPUs. Only the tensors that have come from `cpu` count as being off the device."""
    moved = []

    def cpu(x):
        moved.append(x.clone())
        return moved[-1]

    def restrict(name, takes_real):
        function = getattr(torch.linalg, name)

        def restricted(a, *others, **options):
            if any(a is x for x in moved) or (takes_real and not a.is_complex()):
                return function(a, *others, **options)
            raise RuntimeError("only float is supported") if takes_real else NotImplementedError(name)

        monkeypatch.setattr(torch.linalg, name, restricted)

    monkeypatch.setattr(torch.Tensor, "cpu", cpu)
    for name in ("lu_solve", "eigvals"):
        restrict(name, takes_real=False)
    for name in ("lu_factor_ex", "inv_ex", "cholesky_ex", "solve_triangular"):
        restrict(name, takes_real=True)
    return moved


@pytest.mark.parametrize(("shape", "dtype"), [((5, 5), "float32"), ((2, 5, 5), "float32"), ((2, 5, 5), "complex128")])
def test_only_complex_factorisations_leave_a_device_with_few_kernels(few_kernels, shape, dtype):
    check_operations(library("torch"), shape, dtype)
    assert (len(few_kernels) > 0) == (dtype == "complex128")


def test_gradients_and_eigenvalues_on_a_device_with_few_kernels(few_kernels):
    problem, X = planted(3, dtype=complex)
    assert torch.autograd.gradcheck(lambda *arrays: qme_xp.solve(*arrays).X, leaves(problem), fast_mode=True)
    report = library("torch").call(qme_xp.assess, *problem, X)
    assert report.inner_radius == pytest.approx(np.abs(np.linalg.eigvals(X)).max())

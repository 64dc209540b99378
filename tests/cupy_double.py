"""A stand-in for CuPy on top of NumPy, as strict as the real one and as silent about failures.

It refuses implicit copies between host and device, work on any but the current device, and broadcasting in the
solvers. It counts the waits for the device, and answers a singular or indefinite matrix with finite rubbish.
"""

import contextlib
import importlib.machinery
import sys
import types

import numpy as np

RUBBISH = 7.0
log = types.SimpleNamespace(waits=0, copied=[], devices=[0])


class Device:
    mem_info = (2**34, 2**34)

    def __init__(self, id=None):
        self.id = log.devices[-1] if id is None else getattr(id, "id", id)

    def __enter__(self):
        log.devices.append(self.id)
        return self

    def __exit__(self, *_):
        log.devices.pop()

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __hash__(self):
        return self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"


class ndarray:
    __array_ufunc__ = None

    def __init__(self, data, device=None):
        self.data, self.device = np.asarray(data), device or Device()

    def __array__(self, *_, **__):
        raise TypeError("an implicit copy to the host")

    def __getattr__(self, name):
        if name in ("shape", "dtype", "ndim", "size"):
            return getattr(self.data, name)
        if name in ("T", "mT", "real", "imag"):
            return ndarray(getattr(self.data, name), self.device)
        if name in ("astype", "copy", "reshape"):
            return lambda *args, **options: _kernel(getattr(np.ndarray, name))(self, *args, **options)
        raise AttributeError(name)

    def get(self):
        log.waits += 1
        log.copied.append(self.shape)
        return self.data.copy()

    def __getitem__(self, index):
        return ndarray(self.data[index], self.device)


def _scalar(kind):
    return lambda self: kind(self.get())


def _unwrap(x):
    if isinstance(x, ndarray):
        if x.device != Device():
            raise ValueError(f"the array is on {x.device}, but the current device is {Device()}")
        return x.data
    if isinstance(x, np.ndarray):
        raise TypeError("a NumPy array in a kernel")
    return type(x)(map(_unwrap, x)) if type(x) in (list, tuple) else x


def _wrap(x):
    if isinstance(x, tuple):
        return tuple(map(_wrap, x))
    return ndarray(x) if isinstance(x, np.ndarray | np.generic) else x


def _kernel(function):
    def kernel(*args, **options):
        with np.errstate(all="ignore"):
            return _wrap(function(*_unwrap(args), **{key: _unwrap(value) for key, value in options.items()}))

    return kernel


for _name in ("add", "sub", "mul", "truediv", "pow", "mod", "matmul", "and", "or"):
    for _form in ("__{}__", "__r{}__", "__i{}__"):
        setattr(ndarray, _form.format(_name), _kernel(getattr(np.ndarray, _form.format(_name))))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert", "abs"):
    setattr(ndarray, f"__{_name}__", _kernel(getattr(np.ndarray, f"__{_name}__")))
for _kind in (bool, int, float):
    setattr(ndarray, f"__{_kind.__name__}__", _scalar(_kind))


def _silently(function):
    def solver(*stacks):
        if any(M.shape[:-2] != stacks[0].shape[:-2] for M in stacks):
            raise ValueError("batch shapes must be equal")
        result = np.full_like(stacks[-1], RUBBISH)
        for member in np.ndindex(stacks[0].shape[:-2]):
            with contextlib.suppress(np.linalg.LinAlgError):
                result[member] = function(*(M[member] for M in stacks))
        return result

    return _kernel(solver)


def _syrk(trans, a, lower=False):
    assert a.ndim == 2
    product = a.T @ a if trans == "T" else a @ a.T
    filled = np.tri(len(product), dtype=bool)
    return np.where(filled if lower else filled.T, product, RUBBISH)


def _solve_triangular(a, b, lower=False):
    return _silently(np.linalg.solve)(_kernel(np.tril if lower else np.triu)(a), b)


def _asarray(x, dtype=None, **_):
    return ndarray(np.asarray(x.data, dtype) if isinstance(x, ndarray) else np.array(x, dtype))


def _nonzero(x):
    log.waits += 1
    return _kernel(np.nonzero)(x)


def _module(name, source=None, **members):
    module = sys.modules[name] = types.ModuleType(name)
    module.__spec__, module.__path__ = importlib.machinery.ModuleSpec(name, None), []
    for key in getattr(source, "__all__", ()):
        value = getattr(source, key)
        if not isinstance(value, types.ModuleType) and not key.startswith("_"):
            setattr(module, key, _kernel(value) if callable(value) and not isinstance(value, type) else value)
    vars(module).update(members)
    return module


def install():
    """Put the double in place of the modules `cupy` and `cupyx`."""
    solvers = {name: _silently(getattr(np.linalg, name)) for name in ("solve", "inv", "cholesky")}
    _module("cupyx", errstate=lambda linalg: contextlib.nullcontext())
    _module("cupyx.scipy")
    _module("cupyx.scipy.linalg", solve_triangular=_solve_triangular)
    _module("cupy.cublas", syrk=_kernel(_syrk))
    _module("cupy.cuda.device", Device=Device)
    return _module(
        "cupy",
        np,
        ndarray=ndarray,
        asarray=_asarray,
        array=_asarray,
        nonzero=_nonzero,
        is_available=lambda: True,
        get_default_memory_pool=lambda: types.SimpleNamespace(free_bytes=lambda: 0),
        cuda=_module("cupy.cuda", Device=Device, Stream=type("Stream", (), {})),
        linalg=_module("cupy.linalg", np.linalg, **solvers),
        fft=_module("cupy.fft", np.fft),
    )

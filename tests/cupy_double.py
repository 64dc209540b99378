"""A stand-in for CuPy on top of NumPy, as strict as the real one and as silent about failures.

It refuses implicit copies between host and device, work on any but the current device, and broadcasting in the
solvers. It has only the names of CuPy 14.2, and answers a singular or indefinite matrix with finite
rubbish. Its arithmetic reads and writes float32 subnormals as zero, `concat` uploads a table for nine arrays or more,
an assignment through a mask waits, and its pool keeps to a limit.
It logs calls, uploads, waits for the device and factorisations.
"""

import contextlib
import importlib.machinery
import sys
import types
import weakref

import numpy as np
import scipy.linalg

RUBBISH = 7.0
log = types.SimpleNamespace(waits=0, calls=0, uploads=0, copied=[], factored=[], devices=[0])
_MOVES = ("ascontiguousarray", "broadcast_to", "imag", "permute_dims", "real", "reshape")  # they keep every bit
_BUFFERS = weakref.WeakValueDictionary()  # by the pointers that were handed out
_NAMES = """
broadcast_shapes complexfloating floating inexact integer signedinteger
abs acos add all allclose any arange arccos arccosh arcsin arcsinh arctan arctan2 arctanh argmax argmin argsort
array_equal ascontiguousarray asin astype atan atan2 bool bool_ broadcast_arrays broadcast_to can_cast ceil clip
complex128 complex64 concat concatenate conj cos count_nonzero cross cumprod cumsum cumulative_sum diagonal dtype e
empty empty_like exp expand_dims eye finfo flip float32 float64 floor frexp full full_like iinfo imag inf int16 int32
int64 int8 intp invert isdtype isfinite isinf isnan issubdtype ldexp left_shift linspace log log2 matmul
matrix_transpose max maximum mean min minimum moveaxis nan ndim newaxis nextafter ones ones_like outer permute_dims
pi power prod real reshape result_type right_shift rint round shape sign sin sort sqrt squeeze stack std sum
swapaxes take
take_along_axis tensordot trace transpose tril triu trunc uint16 uint32 uint64 uint8 unique var where zeros zeros_like
"""
_LINALG = """
cross det eig eigh eigvals eigvalsh lstsq matmul matrix_power matrix_rank norm pinv qr slogdet svd tensorinv
tensorsolve LinAlgError
"""


class OutOfMemoryError(MemoryError):
    pass


class _Pool:
    def __init__(self):
        self._limit = 0
        self._used = 0
        self._claimed = set()

    def set_limit(self, size):
        self._limit = size

    def get_limit(self):
        return self._limit

    def used_bytes(self):
        return self._used

    def free_bytes(self):
        return 0

    def malloc(self, size):
        raise NotImplementedError("arrays claim their memory themselves")

    def free_all_blocks(self):
        pass

    def claim(self, values):
        while isinstance(values.base, np.ndarray):
            values = values.base
        if id(values) in self._claimed:
            return
        if 0 < self._limit < self._used + values.nbytes:
            raise OutOfMemoryError(f"Out of memory allocating {values.nbytes} bytes")
        self._claimed.add(id(values))
        self._used += values.nbytes
        weakref.finalize(values, self._release, id(values), values.nbytes)

    def _release(self, key, size):
        self._claimed.remove(key)
        self._used -= size


pool = _Pool()
_allocators = [pool.malloc]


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

    __hash__ = None

    def synchronize(self):
        log.waits += 1

    def __repr__(self):
        return f"<CUDA Device {self.id}>"


class ndarray:
    __array_ufunc__ = None

    def __init__(self, data, device=None):
        self._values, self.device = np.asarray(data), device or Device()
        pool.claim(self._values)

    def __array__(self, *_, **__):
        raise TypeError("an implicit copy to the host")

    def __getattr__(self, name):
        if name in ("shape", "dtype", "ndim", "size"):
            return getattr(self._values, name)
        if name in ("T", "mT", "real", "imag"):
            return ndarray(getattr(self._values, name), self.device)
        if name in ("astype", "copy", "reshape"):
            return lambda *args, **options: _kernel(getattr(np.ndarray, name))(self, *args, **options)
        raise AttributeError(name)

    def view(self, dtype):
        return ndarray(self._values.view(dtype), self.device)

    def get(self):
        log.waits += 1
        log.copied.append(self.shape)
        return self._values.copy()

    def __getitem__(self, index):
        return ndarray(self._values[_unwrap(index)], self.device)

    def __setitem__(self, index, value):
        log.waits += getattr(index, "dtype", None) == np.bool
        self._values[_unwrap(index)] = _unwrap(value)

    def __len__(self):
        return len(self._values)

    def __str__(self):
        return str(self.get())

    @property
    def data(self):
        _BUFFERS[id(self)] = self
        return types.SimpleNamespace(ptr=id(self))


def _scalar(kind):
    return lambda self: kind(self.get())


def _unwrap(x):
    if isinstance(x, ndarray):
        if x.device != Device():
            raise ValueError(f"the array is on {x.device}, but the current device is {Device()}")
        return x._values
    if isinstance(x, np.ndarray):
        raise TypeError("a NumPy array in a kernel")
    return type(x)(map(_unwrap, x)) if type(x) in (list, tuple) else x


def _flushed(x):
    if type(x) in (list, tuple):
        return type(x)(map(_flushed, x))
    if not (isinstance(x, np.ndarray | np.generic) and x.dtype in (np.float32, np.complex64)):
        return x
    tiny = np.finfo(np.float32).smallest_normal
    real, imaginary = ((part != 0) & (np.abs(part) < tiny) for part in (x.real, x.imag))
    if not (real.any() or imaginary.any()):
        return x
    x = np.array(x)
    x.real[real] = 0
    if x.dtype == np.complex64:
        x.imag[imaginary] = 0
    return x


def _wrap(x):
    if isinstance(x, tuple):
        return tuple(map(_wrap, x))
    return ndarray(x) if isinstance(x, np.ndarray | np.generic) else x


def _kernel(function, *, flushes=True):
    def kernel(*args, **options):
        log.calls += 1
        args = _unwrap(args)
        options = {key: _unwrap(value) for key, value in options.items()}
        with np.errstate(all="ignore"):
            return _wrap(_flushed(function(*_flushed(args), **options)) if flushes else function(*args, **options))

    return kernel


def _joining(function):
    def join(arrays, **options):
        log.uploads += len(arrays) > 8
        return _kernel(function)(arrays, **options)

    return join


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
        result = np.full_like(stacks[-1], RUBBISH, order="F")
        log.factored.append(stacks[0].tobytes())
        for member in np.ndindex(stacks[0].shape[:-2]):
            with contextlib.suppress(np.linalg.LinAlgError):
                result[member] = function(*(M[member] for M in stacks))
        return result

    return _kernel(solver, flushes=False)  # cuSOLVER is not compiled as CuPy's kernels are


def _syrk(trans, a, lower=False):
    assert a.ndim == 2
    product = a.T @ a if trans == "T" else a @ a.T
    filled = np.tri(len(product), dtype=bool)
    return np.where(filled if lower else filled.T, product, RUBBISH)


def _solve_triangular(a, b, lower=False):
    return _silently(np.linalg.solve)(_kernel(np.tril if lower else np.triu)(a), b)


def _asarray(x, dtype=None, **_):
    log.uploads += isinstance(x, np.ndarray | list) and np.ndim(x) > 0
    return ndarray(np.asarray(x._values, dtype) if isinstance(x, ndarray) else np.array(x, dtype))


def _nonzero(x):
    log.waits += 1
    return _kernel(np.nonzero)(x)


def _getrf(_handle, _m, _n, a, _lda, _workspace, pivots, info):
    a, pivots, info = (_BUFFERS[pointer]._values for pointer in (a, pivots, info))
    assert a.flags.f_contiguous
    log.factored.append(a.tobytes())
    a[...], pivots[...], info[...] = scipy.linalg.get_lapack_funcs("getrf", (a,))(a)


def _getrs(_handle, trans, _n, _count, lu, _lda, pivots, b, _ldb, _info):
    lu, pivots, b = (_BUFFERS[pointer]._values for pointer in (lu, pivots, b))
    assert b.flags.f_contiguous
    b[...] = scipy.linalg.get_lapack_funcs("getrs", (lu,))(lu, pivots, b, trans=trans)[0]


def _module(name, source=None, names="", **members):
    module = sys.modules[name] = types.ModuleType(name)
    module.__spec__, module.__path__ = importlib.machinery.ModuleSpec(name, None), []
    for key in names.split():
        value = getattr(source, key)
        if not isinstance(value, types.ModuleType) and not key.startswith("_"):
            is_function = callable(value) and not isinstance(value, type)
            setattr(module, key, _kernel(value, flushes=key not in _MOVES) if is_function else value)
    vars(module).update(members)
    return module


def install():
    """Put the double in place of the modules `cupy` and `cupyx`."""
    solvers = {name: _silently(getattr(np.linalg, name)) for name in ("solve", "inv", "cholesky")}
    solvers["eigvals"] = _kernel(lambda a: np.linalg.eigvals(a).astype(np.result_type(a, np.complex64)))
    _module("cupyx", errstate=lambda linalg: contextlib.nullcontext())
    _module("cupyx.scipy")
    _module("cupyx.scipy.linalg", solve_triangular=_solve_triangular)
    _module("cupy.cublas", syrk=_kernel(_syrk))
    routines = {"getrf": _kernel(_getrf), "getrs": _kernel(_getrs), "getrf_bufferSize": lambda *_: 1}
    cusolver = types.SimpleNamespace(**{kind + name: call for kind in "sdcz" for name, call in routines.items()})
    _module("cupy_backends")
    _module("cupy_backends.cuda")
    _module("cupy_backends.cuda.libs", cusolver=cusolver)
    device = _module("cupy.cuda.device", Device=Device, get_cusolver_handle=lambda: 0)
    # It lists no device, or comparisons of all backends would depend on whether an earlier test has installed it.
    runtime = types.SimpleNamespace(getDeviceProperties=lambda _: {"name": b"a test double"}, getDeviceCount=lambda: 0)
    allocation = {"MemoryPool": _Pool, "get_allocator": lambda: _allocators[-1], "set_allocator": _allocators.append}
    return _module(
        "cupy",
        np,
        _NAMES,
        ndarray=ndarray,
        asarray=_asarray,
        array=_asarray,
        nonzero=_nonzero,
        stack=_joining(np.stack),
        concat=_joining(np.concat),
        concatenate=_joining(np.concat),
        is_available=lambda: True,
        get_default_memory_pool=lambda: pool,
        cuda=_module(
            "cupy.cuda", Device=Device, device=device, runtime=runtime, Stream=type("Stream", (), {}), **allocation
        ),
        linalg=_module("cupy.linalg", np.linalg, _LINALG, **solvers),
        fft=_module("cupy.fft", np.fft, " ".join(np.fft.__all__)),
    )

"""The triangular and Hermitian products of CuPy, at about half the flops of general ones.

CuPy binds neither trmm, trtri nor herk, so they are made of gemm, trsm and syrk.
"""

import math

import cupy

from .trees import Array

_PANELS = 16  # with so many, a triangular product takes a sixteenth more flops than trmm
_BLOCK = 64  # a panel has a multiple of so many rows, and a triangle of this order is not halved


def lower_matmul(lower: Array, b: Array) -> Array:
    """By panels of rows, each of which ends at the diagonal."""
    n = lower.shape[-1]
    height = _BLOCK * math.ceil(n / (_PANELS * _BLOCK))
    batch = cupy.broadcast_shapes(lower.shape[:-2], b.shape[:-2])
    product = cupy.empty((*batch, *b.shape[-2:]), dtype=cupy.result_type(lower.dtype, b.dtype))
    b = cupy.ascontiguousarray(b)  # or each product would copy its rows
    for start in range(0, n, height):
        end = start + height
        product[..., start:end, :] = lower[..., start:end, :end] @ b[..., :end, :]
    return product


def invert_lower(lower: Array) -> None:
    """In place, by halves. The block below the diagonal becomes −L₂₂⁻¹ L₂₁ L₁₁⁻¹."""
    from cupyx.scipy.linalg import solve_triangular  # importing it loads cuBLAS

    n = len(lower)
    if n <= _BLOCK:
        lower[...] = solve_triangular(lower, cupy.eye(n, dtype=lower.dtype), lower=True)
        return
    top = slice(n // 2)
    bottom = slice(n // 2, None)
    quotient = solve_triangular(lower[top, top].T, lower[bottom, top].T, lower=False).T
    lower[bottom, top] = solve_triangular(lower[bottom, bottom], -quotient, lower=True)
    invert_lower(lower[top, top])
    invert_lower(lower[bottom, bottom])


def gram(a: Array) -> Array:
    """aᴴ a for one matrix. For a = x + i y it is xᵀ x + yᵀ y + i (xᵀ y − yᵀ x)."""
    if a.dtype.kind != "c":
        return _real_gram(a)
    cross = a.real.T @ a.imag
    product = (cross - cross.T) * a.dtype.type(1j)
    del cross
    product += _real_gram(a.real)
    product += _real_gram(a.imag)
    return product


def _real_gram(a: Array) -> Array:
    from cupy.cublas import syrk  # importing it loads cuBLAS

    product = cupy.triu(syrk("T", cupy.ascontiguousarray(a), lower=False))
    product += cupy.triu(product, 1).T
    return product

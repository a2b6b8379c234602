"""Matrix products inside kernels: BLAS for floats, and a vectorised loop for wide numbers."""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, overload

from .._jit import OPTIONS, REORDER
from .._types import Array, FloatArray
from .._wide import BIAS, normalise, power_of_two

COLUMNS = 128  # Of the right-hand factor, unpacked at one time for a wide product.

# By name rather than by address, so that kernels which call it can be cached.
llvmlite.binding.add_symbol(
    "qsd_sparse_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
)


def multiply(c: Array, a: Array, b: Array, keep: float, scratch: FloatArray) -> None:
    """c = keep * c + a @ b, with `keep` 0 or 1. Only kernels can call this.

    `scratch` has `COLUMNS` columns, and two rows for each row of b and two more.
    """
    raise TypeError("multiply runs only inside a kernel")


@overload(multiply, jit_options={**OPTIONS, "fastmath": REORDER}, strict=False)
def _choose(c: Any, a: Any, b: Any, keep: Any, scratch: Any) -> Any:
    return _wide_product if isinstance(c.dtype, types.Complex) else _blas_product


@intrinsic
def _dgemm(context: Any, arguments: Any) -> Any:
    """Call dgemm with a tuple of its arguments, where the three matrices are addresses."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for position, value in enumerate(cgutils.unpack_tuple(builder, values[0])):
            if position in (6, 8, 11):
                pointers.append(builder.inttoptr(value, cgutils.voidptr_t))
                continue
            if isinstance(value.type, ir.IntType):
                value = builder.trunc(value, ir.IntType(8 if position < 2 else 32))
            slot = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(slot, cgutils.voidptr_t))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * 13)
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "qsd_sparse_dgemm"), pointers
        )

    return types.none(arguments), generate


def _blas_product(c: Array, a: Array, b: Array, keep: float, scratch: FloatArray) -> None:
    # BLAS counts by columns, so it is asked for the transpose: c' = b' a'.
    plain, transposed = 78, 84  # "N" and "T"
    _dgemm(
        (
            plain if b.strides[1] == 8 else transposed,
            plain if a.strides[1] == 8 else transposed,
            c.shape[1],
            c.shape[0],
            a.shape[1],
            1.0,
            b.ctypes.data,
            max(b.strides[0], b.strides[1]) // 8,
            a.ctypes.data,
            max(a.strides[0], a.strides[1]) // 8,
            keep,
            c.ctypes.data,
            c.strides[0] // 8,
        )
    )


def _wide_product(c: Array, a: Array, b: Array, keep: float, scratch: FloatArray) -> None:
    """Each entry finds the largest exponent among its terms, and then sums them as floats."""
    inner = a.shape[1]
    tops, sums = scratch[2 * inner], scratch[2 * inner + 1]
    for first in range(0, c.shape[1], COLUMNS):
        columns = min(COLUMNS, c.shape[1] - first)
        for k in range(inner):
            for j in range(columns):
                scratch[2 * k, j] = b[k, first + j].real
                scratch[2 * k + 1, j] = b[k, first + j].imag
        for i in range(c.shape[0]):
            row = c[i, first:]
            for j in range(columns):
                tops[j] = row[j].imag if keep else 0.0
            for k in range(inner):
                shift, exponents = a[i, k].imag - BIAS, scratch[2 * k + 1]
                for j in range(columns):
                    tops[j] = max(tops[j], exponents[j] + shift)
            for j in range(columns):
                sums[j] = row[j].real * power_of_two(row[j].imag - tops[j]) if keep else 0.0
            for k in range(inner):
                factor, shift = a[i, k].real, a[i, k].imag - BIAS
                mantissas, exponents = scratch[2 * k], scratch[2 * k + 1]
                for j in range(columns if factor else 0):
                    sums[j] += factor * mantissas[j] * power_of_two(exponents[j] + shift - tops[j])
            for j in range(columns):
                row[j] = normalise(sums[j], tops[j])

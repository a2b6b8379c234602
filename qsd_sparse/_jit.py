"""Compilation of kernels, cached on disk even where the package is read-only."""

import contextlib
import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which lets them vectorise. NaN and infinity keep their meaning.
REORDER = {"reassoc", "contract", "nsz"}
# Kernels allocate nothing, so they do without reference counts, and a slice costs no more than a
# pointer.
OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile a function whose sums may be reordered. It runs without the GIL."""
    return _compile(function, fastmath=REORDER)


def exact_kernel(function: Function) -> Function:
    """Compile a function that depends on each rounding happening as written."""
    return _compile(function, fastmath=False)


def inline(function: Function) -> Function:
    """Compile a small helper that is always inlined into its callers."""
    return _compile(function, fastmath=False, forceinline=True)


def fused(function: Function) -> Function:
    """Like `inline`, but a product and a sum may round once instead of twice."""
    return _compile(function, fastmath={"contract"}, forceinline=True)


@intrinsic(prefer_literal=True)
def stack_floats(typing: Any, rows: Any, columns: Any = None) -> Any:
    """In a kernel, an array of constant shape on the stack, which can live in registers."""
    sizes = [
        size.literal_value for size in (rows, columns) if isinstance(size, types.IntegerLiteral)
    ]
    kind = types.Array(types.float64, len(sizes), "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = cgutils.alloca_once(builder, context.get_data_type(types.float64), math.prod(sizes))
        array = context.make_array(kind)(context, builder)
        strides = [8 * math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
        shape, steps = ([cgutils.intp_t(n) for n in group] for group in (sizes, strides))
        layout = {"shape": shape, "strides": steps, "itemsize": cgutils.intp_t(8)}
        context.populate_array(array, data=data, meminfo=None, **layout)
        return array._getvalue()

    return (kind(rows, columns or types.none), generate) if sizes else None


def _compile(function: Function, **options: Any) -> Function:
    compiled = numba.njit(**OPTIONS, **options)(function)
    if numba.config.DISABLE_JIT:
        return compiled
    try:
        compiled.enable_caching()
    except RuntimeError:  # Neither the package nor the user's cache folder can be written.
        with contextlib.suppress(OSError, RuntimeError):
            _cache_in_temporary_folder(compiled)
    return compiled


def _cache_in_temporary_folder(compiled: Any) -> None:
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir(), f"qsd_sparse-cache-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != user or status.st_mode & 0o077:
        return  # A cache holds code, so one that others can write must not be loaded.
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled.enable_caching()
    finally:
        numba.config.CACHE_DIR = previous

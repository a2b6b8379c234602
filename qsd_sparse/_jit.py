"""Compilation of kernels, cached on disk even where the package is read-only."""

import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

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

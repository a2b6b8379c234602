"""The ways to compile a kernel."""

from typing import Any, TypeAlias, TypeVar

import numba
from numba.core.typing import Signature

from .._base.types import Function
from .cache import KernelCache

Kernel = TypeVar("Kernel", bound=Function)
Typed: TypeAlias = (
    tuple[Signature, Function] | None
)  # An intrinsic's type, and what emits its code.

# Sums may be reordered and fused, which lets them vectorise. NaN and infinity keep their meaning.
REORDER = {"reassoc", "contract", "nsz"}
# Kernels allocate nothing, so they do without reference counts, and a slice costs no more than a
# pointer.
OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Kernel) -> Kernel:
    """Compile a function whose sums may be reordered. It runs without the GIL."""
    return _compile(function, fastmath=REORDER)


def exact_kernel(function: Kernel) -> Kernel:
    """Compile a function that depends on each rounding happening as written."""
    return _compile(function, fastmath=False)


def inline(function: Kernel) -> Kernel:
    """Compile a small helper that is always inlined into its callers."""
    return _compile(function, fastmath=False, forceinline=True)


def fused(function: Kernel) -> Kernel:
    """Like `inline`, but a product and a sum may round once instead of twice."""
    return _compile(function, fastmath={"contract"}, forceinline=True)


def _compile(function: Kernel, **options: Any) -> Kernel:
    compiled = numba.njit(**OPTIONS, **options)(function)
    compiled._cache = KernelCache(f"{function.__module__.partition('.')[2]}.{function.__name__}")
    return compiled

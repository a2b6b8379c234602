"""Non-negative numbers of unlimited range, and arithmetic that takes them or plain floats.

A wide number is m * 2**e with 1 <= m < 2. It is stored as the complex number m + (e + BIAS) j, so
that numpy can hold arrays of them and ``np.zeros`` gives zeros. Kernels written with `add`, `mul`
and `div` compile once for floats and once for wide numbers; a result is wide if an operand is.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numba import types
from numba.extending import overload

from ._jit import OPTIONS, REORDER, inline, kernel
from ._types import Array, FloatArray

Number: TypeAlias = Any  # A float or a wide number.

WIDE = np.complex128
BIAS = 2.0**48
_MANTISSA, _ONE = (1 << 52) - 1, 1023 << 52


@inline
def normalise(mantissa: float, exponent: float) -> complex:
    """The wide number for a mantissa that is zero or normal, and a biased exponent."""
    bits = np.float64(mantissa).view(np.int64)
    fraction = np.int64(bits & _MANTISSA | _ONE).view(np.float64)
    return complex(fraction, exponent + ((bits >> 52) - 1023)) if mantissa != 0 else 0j


@inline
def power_of_two(exponent: float) -> float:
    """2**exponent for a whole exponent up to 1023; zero below the normal range."""
    return np.int64((np.int64(max(exponent, -1023.0)) + 1023) << 52).view(np.float64)


@inline
def _from_float(value: float) -> complex:
    if value < 1e-300:
        return normalise(value * 2.0**200, BIAS - 200)
    return normalise(value, BIAS)


@inline
def _to_float(value: complex) -> float:
    exponent = min(value.imag - BIAS, 1100.0)
    half = np.floor(exponent / 2)  # In two steps, to round correctly into the subnormal range.
    return value.real * power_of_two(half) * power_of_two(exponent - half)


@inline
def _add(a: complex, b: complex) -> complex:
    top = max(a.imag, b.imag)
    return normalise(a.real * power_of_two(a.imag - top) + b.real * power_of_two(b.imag - top), top)


@inline
def _mul(a: complex, b: complex) -> complex:
    return normalise(a.real * b.real, a.imag + b.imag - BIAS)


@inline
def _div(a: complex, b: complex) -> complex:
    return normalise(a.real / b.real, a.imag - b.imag + BIAS)


def _by_type(
    plain: Callable[..., Any], wide: Callable[..., Any], fastmath: set[str] = REORDER
) -> Callable[..., Any]:
    """One function, for Python and for kernels, that runs `wide` if any argument is wide."""

    def function(*arguments: Number) -> Number:
        for argument in arguments:
            if isinstance(argument, complex):
                return wide(*arguments)
        return plain(*arguments)

    def choose(*arguments: Any) -> Callable[..., Any]:
        return wide if any(isinstance(a, types.Complex) for a in arguments) else plain

    options = {**OPTIONS, "fastmath": fastmath, "forceinline": True}
    overload(function, jit_options=options, strict=False)(choose)
    return function


widen = _by_type(lambda a: _from_float(float(a)), lambda a: a)
narrow = _by_type(lambda a: a, lambda a: _to_float(a))
add = _by_type(lambda a, b: a + b, lambda a, b: _add(widen(a), widen(b)))
mul = _by_type(lambda a, b: a * b, lambda a, b: _mul(widen(a), widen(b)))
div = _by_type(lambda a, b: a / b, lambda a, b: _div(widen(a), widen(b)))
# a + b * c, kept in order: vectorising a short sum of scattered entries would slow it down.
add_product = _by_type(lambda a, b, c: a + b * c, lambda a, b, c: add(a, mul(b, c)), {"contract"})
# ``like(value, sample)`` is the value in the type of the sample, which must be at least as wide.
like = _by_type(lambda a, b: float(a), lambda a, b: widen(a))


def log(value: Number) -> float:
    """The natural logarithm; minus infinity for zero."""
    if value == 0:
        return -math.inf
    if isinstance(value, complex):
        return math.log(value.real) + (value.imag - BIAS) * math.log(2)
    return math.log(value)


def sort_key(value: Number) -> tuple[float, float]:
    """A key that orders numbers of either type."""
    return widen(value).imag, widen(value).real


def ratio(a: Number, b: Number) -> float:
    """a / b as a float."""
    return float(narrow(div(a, b)))


def is_wide(array: Array) -> bool:
    """Whether an array holds wide numbers."""
    return array.dtype == WIDE


def widened(array: Array) -> Array:
    """An array as wide numbers."""
    return array if is_wide(array) else product(array, widen(1.0))


def narrowed(array: Array) -> FloatArray:
    """An array as floats, with zero or infinity for what is out of range."""
    if not is_wide(array):
        return array
    exponents = np.clip(array.imag - BIAS, -1100, 1100).astype(np.int32)
    with np.errstate(all="ignore"):
        return np.ldexp(array.real, exponents)


def logs(array: Array) -> FloatArray:
    """Natural logarithms; minus infinity for zeros."""
    with np.errstate(divide="ignore"):
        result = np.log(array.real)
    if is_wide(array):
        result += (array.imag - BIAS) * math.log(2)
    return result


def product(a: Array, b: Array | Number, out: Array | None = None) -> Array:
    """a * b, element by element."""
    return _combine(a, b, out, divide=False)


def quotient(a: Array, b: Array | Number, out: Array | None = None) -> Array:
    """a / b, element by element."""
    return _combine(a, b, out, divide=True)


def largest(array: Array) -> int:
    """The position of the largest number; among wide ones, to within a factor of 2."""
    return int(np.argmax(array.imag if is_wide(array) else array))


def smallest(array: Array) -> Number:
    """The smallest number."""
    if not is_wide(array):
        return array.min().item()
    exponent = array.imag.min()
    return complex(array.real[array.imag == exponent].min(), exponent)


def total(array: Array) -> Number:
    """The sum."""
    if not is_wide(array):
        return array.sum().item()
    top = array.imag.max()
    with np.errstate(under="ignore"):
        scaled = np.ldexp(array.real, np.maximum(array.imag - top, -1100).astype(np.int32))
    return normalise(scaled.sum().item(), top.item())


def plus(a: Array, b: Number) -> Array:
    """a + b for each element of a wide array."""
    out = np.empty_like(a)
    _plus(a, widen(b), out)
    return out


def _combine(a: Array, b: Array | Number, out: Array | None, divide: bool) -> Array:
    b = np.atleast_1d(b)
    if not (is_wide(a) or is_wide(b)):
        return (np.divide if divide else np.multiply)(a, b, out=out)
    out = np.empty(len(a), dtype=WIDE) if out is None else out
    _elementwise(a, b, out, divide)
    return out


@kernel
def _elementwise(a: Array, b: Array, out: Array, divide: bool) -> None:
    for i in range(len(a)):
        other = b[min(i, len(b) - 1)]
        out[i] = div(a[i], other) if divide else mul(a[i], other)


@kernel
def _plus(a: Array, b: complex, out: Array) -> None:
    for i in range(len(a)):
        out[i] = add(a[i], b)

"""Elimination for birth-death chains: `band` with each recurrence kept in a register."""

import numpy as np

from .._jit import kernel
from .._types import Array, IntArray
from .._wide import add, add_product, div, like, mul
from .interface import Factor, dither


class TridiagonalFactor(Factor):
    """Holds each state's rate down, its inverse pivot, and its chance of stepping up in the end."""

    def __init__(self, indptr: IntArray, indices: IntArray, rates: Array, exits: Array) -> None:
        down, time, onward = np.empty((3, len(exits)), dtype=exits.dtype)
        self._arrays = down, time, onward
        _eliminate(indptr, indices, rates, exits, *self._arrays)

    def left(self, b: Array) -> Array:
        _left(*self._arrays, b)
        return b

    def right(self, b: Array) -> Array:
        _right(*self._arrays, b)
        return b


@kernel
def _eliminate(
    indptr: IntArray,
    indices: IntArray,
    rates: Array,
    exits: Array,
    down: Array,
    time: Array,
    onward: Array,
) -> None:
    zero = dying = like(0.0, exits[0])
    for i in range(len(exits)):
        first, last = indptr[i], indptr[i + 1] - 1
        scale = like(dither(i), zero)
        down[i] = like(rates[first], zero) if first <= last and indices[first] < i else zero
        up = mul(rates[last], scale) if first <= last and indices[last] > i else zero
        exit_rate = add(mul(exits[i], scale), mul(mul(down[i], scale), dying))
        pivot = add(exit_rate, up)
        dying, onward[i], time[i] = div(exit_rate, pivot), div(up, pivot), div(scale, pivot)


# In the solves, each state waits for the last through a single multiply-add.


@kernel
def _left(down: Array, time: Array, onward: Array, x: Array) -> None:
    last, value = len(x) - 1, x[0]
    for k in range(last):
        x[k + 1] = value = add_product(x[k + 1], value, onward[k])
    x[last] = value = mul(value, time[last])
    for k in range(last - 1, -1, -1):
        x[k] = value = add_product(mul(x[k], time[k]), value, mul(down[k + 1], time[k]))


@kernel
def _right(down: Array, time: Array, onward: Array, y: Array) -> None:
    y[0] = value = mul(y[0], time[0])
    for i in range(1, len(y)):
        y[i] = value = add_product(mul(y[i], time[i]), value, mul(down[i], time[i]))
    for k in range(len(y) - 2, -1, -1):
        y[k] = value = add_product(y[k], value, onward[k])

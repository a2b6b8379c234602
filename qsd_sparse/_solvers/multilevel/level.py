"""One chain of the hierarchy, stored by its incoming jumps, and Gauss-Seidel sweeps on it."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from ..._base.types import Array, FloatArray, Function, IntArray
from ..._chain import Core
from ..._machine import OPTIONS, exact_kernel, in_parallel, inline, kernel, split
from ..._machine.lanes import prefetch
from ..._machine.phases import claim, complete, in_phases
from ..._machine.vectors import is_wide
from ..._machine.wide import add, add_product, bits_of, div, like, mul, narrow

FLOOR = 1e-290  # No float entry of an iterate is smaller.
IMPLICIT = 0.9  # The share of a state's rate that a sweep lets the decay rate cancel.
_CACHED, _AHEAD = 2**21, 64  # Beyond so many states, sources are fetched so many jumps early.
_PALETTES = 2**8, 2**16, 2**20
_LARGE = 2**23  # Jumps, beyond which their memory matters more than compiling for another type.


class Level(NamedTuple):
    """State j is entered from ``sources[k]`` at ``rate(level, k)``, for k from ``starts[j]`` on."""

    starts: IntArray
    sources: IntArray
    rates: Array  # Floats; or, if only a few values occur, places in the palette.
    palette: FloatArray
    exits: FloatArray
    totals: FloatArray  # The rate of leaving each state.

    @classmethod
    def of(cls, chain: Core, palette: FloatArray) -> "Level":
        """The finest level."""
        rates, size = chain.rates, len(chain)
        lean = len(palette) > 0  # Other levels share their types with the coarse ones.
        starts: Array = np.zeros(
            size + 2, dtype=np.uint32 if lean and rates.nnz < 2**32 else np.uint64
        )
        incoming = np.empty(
            rates.nnz, dtype=np.min_scalar_type(len(palette) - 1) if len(palette) else float
        )
        level = cls(
            starts[:-1],
            np.empty(rates.nnz, np.uint32),
            incoming,
            palette,
            chain.exits if lean else chain.exits.copy(),
            np.empty(size),
        )
        _count(rates.indices, starts)
        outgoing = rates.indptr, rates.indices, rates.data
        in_parallel([partial(_transpose, *outgoing, level, *part) for part in level.parts()])
        return level

    def parts(self) -> list[tuple[int, int]]:
        """The stretch of states that each thread takes."""
        return split(len(self.totals), len(self.rates))


def palette_of(chain: Core) -> FloatArray:
    """A hash table of the distinct rates, if they are few or the chain is large; otherwise none."""
    data = chain.rates.data
    for size in _PALETTES if len(data) > _LARGE else _PALETTES[:1]:
        if _hashed(
            data, palette := np.zeros(size), size // 4 if size == _PALETTES[0] else 3 * size // 4
        ):
            return palette
    return np.empty(0)


def rate(level: Level, k: int) -> float:
    """The rate of incoming jump k. Only kernels can call this."""
    raise TypeError("rate runs only inside a kernel")


@overload(rate, jit_options={**OPTIONS, "forceinline": True}, strict=False)
def _choose(level: types.Type, k: types.Type) -> Function:
    if isinstance(level.types[2].dtype, types.Integer):
        return lambda level, k: level.palette[level.rates[k]]
    return lambda level, k: level.rates[k]


class Sweeps(NamedTuple):
    """What some sweeps are to do. Absorbed mass comes back in proportion to x, or to a supply."""

    times: int
    backward: bool  # The first of them; they alternate.
    laziness: float  # The least share of its old value that a state keeps.
    decay: float  # Zero if there is a supply.
    supply: Array  # The rate at which mass enters each state; empty if there is none.


@inline
def runs_backward(sweeps: Sweeps, number: int) -> bool:
    """The direction of one of the sweeps."""
    return sweeps.backward != (number % 2 == 1)


class Sweeper:
    """An iterate `x`, and sweeps on it.

    A thread reads the other threads' states from a copy, so the result is reproducible. Two states
    that feed each other through the copy would only swap their errors. So a state keeps part of its
    old value: half of the share of its inflow that is stale.
    """

    def __init__(self, level: Level, dtype: np.dtype) -> None:
        self._level, self._parts = level, np.array(split(len(level.totals), 4 * len(level.rates)))
        self._both = np.empty(2 * len(level.totals), dtype=dtype)
        self.x = self._both[: len(level.totals)]

    def sweep(self, sweeps: Sweeps) -> None:
        """Balance each state in turn, several times."""
        floor = 0.0 if is_wide(self.x) else FLOOR
        in_phases(
            partial(_share, self._level, self._both, sweeps, floor, self._parts), len(self._parts)
        )


def local_rates(level: Level, x: Array) -> tuple[FloatArray, FloatArray]:
    """(x A) / x, whose extremes bound the decay rate (Collatz and Wielandt), and its error."""
    rates, errors = np.empty((2, len(x)))
    in_parallel([partial(_local_rates, level, x, rates, errors, *part) for part in level.parts()])
    return rates, errors


@inline
def _slot(palette: FloatArray, value: float) -> int:
    """Where a rate is, or would go."""
    slot = np.int64(np.uint64(bits_of(value)) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40))
    while palette[slot & (len(palette) - 1)] not in (value, 0.0):
        slot += 1
    return slot & (len(palette) - 1)  # type: ignore[return-value]


@exact_kernel
def _hashed(values: FloatArray, palette: FloatArray, most: int) -> bool:
    for value in values:
        slot = _slot(palette, value)
        most, palette[slot] = most - (palette[slot] == 0), value
        if most < 0:
            return False
    return True


@kernel
def _count(indices: IntArray, starts: IntArray) -> None:
    for j in indices:
        starts[np.uint32(j) + np.uint32(2)] += np.uint64(1)
    for j in range(2, len(starts)):
        starts[j] += starts[j - 1]


@exact_kernel
def _transpose(
    indptr: IntArray, indices: IntArray, data: FloatArray, level: Level, first: int, last: int
) -> None:
    """Fill in the jumps into some states. Meanwhile starts[j + 1] is the next free place of j."""
    starts, palette = level.starts, level.palette
    for i in range(len(level.exits)):
        total = level.exits[i]
        for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total += data[entry]
            if first <= indices[entry] < last:
                after = np.uint64(indices[entry] + 1)
                level.sources[starts[after]] = i
                level.rates[starts[after]] = (
                    _slot(palette, data[entry]) if len(palette) else data[entry]
                )
                starts[after] += np.uint64(1)
        if first <= i < last:
            level.totals[i] = total


@exact_kernel
def _share(
    level: Level,
    x: Array,
    sweeps: Sweeps,
    floor: float,
    parts: IntArray,
    board: IntArray,
    thread: int,
) -> None:
    size = len(level.totals)
    while True:
        phase, part = claim(board, thread, 2 * sweeps.times, len(level.rates) // 4 + 1)
        if part < 0:
            return
        first, last = parts[part, 0], parts[part, 1]
        if phase % 2:
            _sweep(level, x, sweeps, floor, runs_backward(sweeps, phase // 2), first, last)
        elif len(parts) > 1:
            own, copy = x[first:last], x[size + first :]
            for j in range(len(own)):
                copy[j] = own[j]
        complete(board)


@inline
def _sweep(
    level: Level, x: Array, sweeps: Sweeps, floor: float, backward: bool, first: int, last: int
) -> None:
    starts, totals, decay, one = level.starts, level.totals, sweeps.decay, np.uint64(1)
    size, low, span = np.uint64(len(totals)), np.uint64(first), np.uint64(last - first)
    distant, final = (
        size > _CACHED and len(level.sources) > 8 * size,
        np.uint64(len(level.sources) - 1),
    )
    ahead = np.uint64(-_AHEAD if backward else _AHEAD)
    for k in range(last - first):
        j = np.uint64(last - 1 - k if backward else first + k)
        # As much of the decay as is safe goes into the denominator, where it acts at once.
        moved = min(decay, IMPLICIT * totals[j])
        inflow = sweeps.supply[j] if len(sweeps.supply) else mul(x[j], decay - moved)
        stale, pace = like(0.0, inflow), 1 / (totals[j] - moved)
        for entry in range(starts[j], starts[j + one] if distant else starts[j]):
            i = np.uint64(level.sources[min(np.uint64(entry) + ahead, final)])
            prefetch(x, i + size * np.uint64(i - low >= span))
        for entry in range(starts[j], starts[j + one]):
            i = np.uint64(level.sources[entry])
            own = i - low < span
            flux = mul(x[i if own else i + size], rate(level, entry))
            inflow, stale = add(inflow, flux), add(stale, like(0.0, flux) if own else flux)
        value = mul(inflow, pace)
        if stale != 0 or sweeps.laziness:
            kept = max(min(narrow(div(mul(stale, pace), x[j])), 1.0) / 2, sweeps.laziness)
            value = add(mul(value, 1 - kept), mul(x[j], kept))
        x[j] = like(floor, value) if floor and narrow(value) < floor else value


@exact_kernel
def _local_rates(
    level: Level, x: Array, rates: FloatArray, errors: FloatArray, first: int, last: int
) -> None:
    for j in range(first, last):
        inflow, total = like(0.0, x[j]), level.totals[j]
        for entry in range(level.starts[j], level.starts[j + 1]):
            inflow = add_product(inflow, x[level.sources[entry]], rate(level, entry))
        gain = narrow(div(inflow, x[j]))
        rates[j] = total - gain
        errors[j] = (gain + total) * (level.starts[j + 1] - level.starts[j] + 64.0) * 2.0**-52

"""Faster sweeps for a chain whose jumps repeat from one state to the next, as on a lattice.

States are taken eight at a time. The jumps into such a block that span the same distance in the
numbering form a strip, which costs one vector product, and strips with equal rates share them.
Jumps from the state just before are followed through the block, as in Gauss-Seidel. Other jumps
within it bring the value from before the sweep, so they must be few.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import BoolArray, FloatArray, IntArray
from ..._machine import aligned_zeros, exact_kernel, in_parallel, inline, lanes, split
from ..._machine.lanes import LANES, load, plus_product, spread, times
from .level import FLOOR, Level, rate

_SMALLEST = 50_000  # Jumps; fewer do not repay the compiling.
_LEAST_FILL = 3  # Jumps for each strip.
_WIDEST = 1e30  # Between rates, since eight of their ratios are multiplied together.
_PAGE = 512  # States that are copied together, if another thread reads any of them.
_HASH_BITS = 17
_NONE = 2**62  # The origin that a lane asks for once it has no jumps left.


class Strips(NamedTuple):
    """One thread's states, from `first` on. Another thread's are read from the iterate's copy."""

    first: int
    totals: FloatArray
    starts: IntArray  # Of each block's strips.
    origins: IntArray  # Where a strip's first lane comes from, in the padded iterate.
    patterns: IntArray  # Where its rates are in `table`, which begins with zeros.
    neighbours: IntArray  # For each block, the patterns from one state below and one above.
    table: FloatArray
    reads: BoolArray  # The pages of the copy that it needs.


class StripSweeper:
    """Like `level.Sweeper`. The iterate and its copy lie between two blocks of zeros."""

    def __init__(self, parts: list[Strips], size: int) -> None:
        self._parts, self._padded = parts, aligned_zeros(2 * (_rounded(size) + LANES))
        self.x, copy = (half[:size] for half in self._padded[LANES:-LANES].reshape(2, -1))
        shared = np.logical_or.reduce([part.reads for part in parts])
        self._copies = [
            partial(_copy, self.x, copy, shared, *pages)
            for pages in split(len(shared), 2 * _PAGE * int(shared.sum()))
        ]

    @classmethod
    def of(cls, level: Level) -> "StripSweeper | None":
        """None if the jumps do not suit strips."""
        jumps, size = len(level.rates), len(level.totals)
        if not _SMALLEST < jumps < 2**32 or size > 2**30:
            return None
        slowest = (level.palette if len(level.palette) else level.rates).min()
        if not (slowest > FLOOR and level.totals.max() < _WIDEST * slowest):
            return None
        blocks = split(_rounded(size) // LANES, jumps)
        parts = in_parallel(
            [partial(_lay_out, level, a * LANES, min(b * LANES, size)) for a, b in blocks]
        )
        return cls([part for part in parts if part], size) if all(parts) else None

    def sweep(self, decay: float, backward: bool) -> None:
        """Balance each block in turn."""
        in_parallel(self._copies)
        in_parallel([partial(_sweep, part, self._padded, decay, backward) for part in self._parts])


@inline
def _rounded(count: int) -> int:
    return -(-count // LANES) * LANES


def _lay_out(level: Level, first: int, last: int) -> Strips | None:
    """The arrays are as long as they may need to be. What is not filled takes no memory."""
    room = int(level.starts[last] - level.starts[first]) // _LEAST_FILL
    blocks = _rounded(last - first) // LANES
    strips = Strips(
        first,
        level.totals[first:last],
        np.zeros(blocks + 1, np.uint32),
        np.empty(room, np.uint32),
        np.empty(room, np.uint32),
        np.zeros((blocks, 2), np.uint32),
        aligned_zeros((room // (16 if len(level.palette) else 1) + 3) * LANES),
        np.zeros(len(level.totals) // _PAGE + 1, dtype=bool),
    )
    heads, known = np.empty((3, 2 * LANES), np.int64), np.zeros(2**_HASH_BITS, np.uint32)
    return strips if _fill(level, strips, heads, known) else None


@exact_kernel
def _fill(level: Level, strips: Strips, heads: IntArray, known: IntArray) -> bool:
    """Merge each block's rows, which are sorted by source. False if they do not suit."""
    size, first, last = len(level.totals), strips.first, strips.first + len(strips.totals)
    entries, wanted, ends = heads[0], heads[1], heads[2]
    count, distinct, short = 0, 1, 0
    for block in range(len(strips.neighbours)):
        base = first + block * LANES
        for lane in range(LANES):
            entries[lane] = level.starts[min(base + lane, last)]
            ends[lane] = level.starts[min(base + lane + 1, last)]
        while True:
            origin = _next_origin(level, entries, ends, wanted)
            if origin == _NONE:
                break
            if count == len(strips.origins) or (distinct + 1) * LANES > len(strips.table):
                return False
            lowest = origin
            while wanted[lowest - origin] != origin:
                lowest += 1
            # A strip ends where its sources pass from one thread's states to another's.
            stop = first if lowest < first else last if lowest < last else size
            rates = strips.table[distinct * LANES :]
            for lane in range(LANES):
                taken = (wanted[lane] == origin) & (origin + lane < stop)
                rates[lane] = rate(level, entries[lane]) if taken else 0.0
                entries[lane] += taken
            pattern = _earlier_twin(strips.table, distinct, known)
            distinct += pattern == distinct
            own = first <= lowest < last
            if own and abs(origin - base) == 1:
                strips.neighbours[block, 1 if origin > base else 0] = pattern
                continue
            strips.origins[count] = LANES + origin + (0 if own else _rounded(size))
            strips.patterns[count] = pattern
            count, short = count + 1, short + (abs(origin - base) < LANES)
            if not own:
                highest = min(origin + LANES, stop) - 1
                strips.reads[lowest // _PAGE] = strips.reads[highest // _PAGE] = True
        strips.starts[block + 1] = count
    return 3 * short <= count


@inline
def _next_origin(level: Level, entries: IntArray, ends: IntArray, origins: IntArray) -> int:
    """The least of the origins that the lanes' next jumps ask for, which are noted."""
    least = _NONE
    for lane in range(LANES):
        more = entries[lane] < ends[lane]
        origins[lane] = np.int64(level.sources[entries[lane]]) - lane if more else _NONE
        least = min(least, origins[lane])
    return least


@inline
def _earlier_twin(table: FloatArray, row: int, known: IntArray) -> int:
    """A row of the table with the same rates as this one, which may be itself."""
    key = np.uint64(0)
    for lane in range(LANES):
        key += np.float64(table[row * LANES + lane]).view(np.uint64) >> np.uint64(5 * lane)
    slot = (key * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - _HASH_BITS)
    twin, same = int(known[slot]), True
    for lane in range(LANES):
        same &= table[twin * LANES + lane] == table[row * LANES + lane]
    known[slot] = twin if same else row
    return twin if same else row


@exact_kernel
def _copy(x: FloatArray, copy: FloatArray, shared: BoolArray, first: int, last: int) -> None:
    for page in range(first, last):
        for j in range(page * _PAGE, (page + 1) * _PAGE if shared[page] else 0, LANES):
            lanes.store(copy, j, len(x) - j, load(x, j, len(x) - j))


@inline
def _rates(strips: Strips, pattern: int) -> Any:
    return load(strips.table, np.int64(pattern) * LANES, LANES)


@exact_kernel
def _sweep(strips: Strips, x: FloatArray, decay: float, backward: bool) -> None:
    blocks, latest, floor = len(strips.neighbours), spread(0.0), spread(FLOOR)
    for k in range(blocks):
        block = np.uint64(blocks - 1 - k if backward else k)
        row = np.int64(block) * LANES
        place, width = LANES + strips.first + row, len(strips.totals) - row
        totals = lanes.greater(load(strips.totals, row, width), floor)  # Spare lanes hold zeros.
        moved = lanes.lesser(spread(decay), times(spread(0.9), totals))
        inverse = lanes.over(spread(1.0), lanes.minus(totals, moved))
        inflows = times(load(x, place, width), lanes.minus(spread(decay), moved))
        behind = _rates(strips, strips.neighbours[block, int(backward)])
        ahead = _rates(strips, strips.neighbours[block, 1 - backward])
        inflows = plus_product(inflows, load(x, place + (-1 if backward else 1), LANES), ahead)
        begin, end = np.int64(strips.starts[block]), np.int64(strips.starts[block + np.uint64(1)])
        others = spread(0.0)  # Two sums, so that neither waits for the other.
        for n in range(end - begin):  # In the sweep's direction, which the prefetcher follows.
            strip = np.uint64(end - 1 - n if backward else begin + n)
            sources = load(x, strips.origins[strip], LANES)
            rates = _rates(strips, strips.patterns[strip])
            inflows, others = others, plus_product(inflows, sources, rates)
        terms = plus_product(times(inflows, inverse), others, inverse)
        factors = times(behind, inverse)
        if backward:
            terms, factors = lanes.reverse(terms), lanes.reverse(factors)
        latest = lanes.greater(lanes.recurrence(terms, factors, latest), floor)
        lanes.store(x, place, width, lanes.reverse(latest) if backward else latest)

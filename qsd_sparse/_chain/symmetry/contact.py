"""The contact process on the orbits of a graph's configurations.

A configuration is a number whose digits count the infected in each set of twins. Its image under
any rearrangement is a sum over the digits, and an orbit is known by its least number.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from ..._base.types import Array, FloatArray, IntArray
from ..._machine import in_parallel, inline, kernel, require, split
from ..parts import Exits, Parts, csr, index_type
from ..spins import edge_counts
from .automorphisms import Quotient, quotient_of
from .orbits import ConfigurationOrbits

if TYPE_CHECKING:
    import networkx

_BLOCK = 1024  # Numbers that differ only in their last digits, and are tested together.
_SHIFT = 6  # Bits of a number that are left to bisection.
_STRETCH = 2**18  # Orbits or blocks in one call, so that Ctrl-C gets through.


class _Code(NamedTuple):
    sizes: IntArray
    contacts: IntArray
    places: IntArray  # The worth of each digit (rows) after each rearrangement.
    least: IntArray  # The number of each orbit.
    below: IntArray  # How many of them lie below each multiple of 2**_SHIFT.


def lumped_contact_process(graph: "networkx.Graph", rate: float) -> Parts:
    """See `models.contact_process`."""
    quotient = quotient_of(edge_counts(graph))
    sizes, nodes = quotient.sizes, len(graph)
    worth = np.cumprod(np.append(1, sizes[:0:-1] + 1))[::-1]
    places = np.ascontiguousarray(worth[np.argsort(quotient.moves, axis=1)].T)
    total = int(worth[0]) * int(sizes[0] + 1)
    require(
        total // len(quotient.moves) * (12 * np.minimum(sizes, 2).sum() + nodes + 32) + total // 8,
        f"The {total // len(quotient.moves):,} or more orbits of this graph",
        "qsd_sparse.montecarlo.contact_process simulates graphs of any size.",
    )
    least = _least_numbers(sizes, places, total)
    index = np.cumsum(
        np.bincount((least >> _SHIFT) + 1, minlength=(total >> _SHIFT) + 2), dtype=np.uint32
    )
    code = _Code(sizes, quotient.contacts, places, least, index)
    rates, states = _rows(code, quotient, rate)
    alone = np.unique(np.searchsorted(least, places.min(axis=1)))
    exits = Exits(("extinct",), alone, np.zeros(len(alone), dtype=np.int32), np.ones(len(alone)))
    return Parts(rates, exits, ConfigurationOrbits(states, quotient.group))


def _least_numbers(sizes: IntArray, places: IntArray, total: int) -> IntArray:
    tail = max(int((np.cumprod(sizes[::-1] + 1.0) <= _BLOCK).sum()), 1)
    digits = np.indices((sizes[-tail:] + 1).tolist()).reshape(tail, -1)
    lows = np.ascontiguousarray(places[-tail:].T @ digits - np.arange(digits.shape[1]))
    blocks, stretch = total // lows.shape[1], max(_STRETCH // 32, 1)

    def sieve(first: int, last: int) -> IntArray:
        found = np.empty((last - first) * lows.shape[1], dtype=np.int64)  # Most is never touched.
        room = np.empty(len(lows), dtype=np.int64), np.empty(lows.shape[1], dtype=np.int64)
        return found[
            : _sieve(
                sizes[:-tail],
                places,
                lows,
                lows.max(axis=1),
                lows.min(axis=1),
                *room,
                found,
                first,
                last,
            )
        ].copy()

    pieces: list[IntArray] = []
    for first in range(0, blocks, stretch):
        count = min(stretch, blocks - first)
        pieces += in_parallel(
            [partial(sieve, first + a, first + b) for a, b in split(count, count * lows.size)]
        )
    return np.concatenate(pieces)[1:]


def _rows(code: _Code, quotient: Quotient, rate: float) -> tuple[sparse.csr_array, Array]:
    size, widest = len(code.least), int(np.minimum(code.sizes, 2).sum())
    dtype = index_type(size * widest)
    data, indices = np.empty(size * widest), np.empty(size * widest, dtype=dtype)
    indptr, ranking = np.zeros(size + 1, dtype=dtype), quotient.group.ranking
    states = np.zeros((size, len(ranking)), dtype=np.int8)

    def fill(first: int, last: int, offset: int) -> int:
        room = (
            np.empty(len(code.sizes), np.int64),
            np.empty(code.places.shape[1], np.int64),
            np.empty(widest, np.int64),
        )
        return _fill(
            code, rate, ranking, *room, states, data[offset:], indices[offset:], indptr, first, last
        )

    filled = 0
    for first in range(0, size, _STRETCH):
        count = min(_STRETCH, size - first)
        parts = [
            (first + a, first + b, filled + a * widest)
            for a, b in split(count, count * code.places.size)
        ]
        for (_, _, offset), used in zip(
            parts, in_parallel([partial(fill, *part) for part in parts]), strict=True
        ):
            for array in (data, indices):
                array[filled : filled + used] = array[offset : offset + used]
            filled += used
    return csr(data[:filled], indices[:filled], np.cumsum(indptr, out=indptr)), states


@kernel
def _sieve(
    sizes: IntArray,
    places: IntArray,
    lows: IntArray,
    most: IntArray,
    least: IntArray,
    highs: IntArray,
    gaps: IntArray,
    found: IntArray,
    first: int,
    last: int,
) -> int:
    """List the numbers that no image is below. `highs` and `lows` hold images minus the number."""
    count, width = 0, len(gaps)
    for block in range(first, last):
        for g in range(len(highs)):
            highs[g] = -block * width
        rest, lost = block, False
        for k in range(len(sizes) - 1, -1, -1):
            rest, digit = divmod(rest, sizes[k] + 1)
            for g in range(len(highs)):
                highs[g] += digit * places[k, g]
        for g in range(len(highs)):
            lost |= highs[g] + most[g] < 0
        if lost:
            continue
        for j in range(width):
            gaps[j] = 0
        for g in range(len(highs)):
            low, high = lows[g], highs[g]
            for j in range(width if high + least[g] < 0 else 0):
                gaps[j] = min(gaps[j], high + low[j])
        for j in range(width):
            found[count] = block * width + j
            count += gaps[j] == 0
    return count


@inline
def _position(code: _Code, number: int) -> int:
    low, high = (
        np.int64(code.below[number >> _SHIFT]),
        np.int64(code.below[(number >> _SHIFT) + 1]) - 1,
    )
    while low < high:
        middle = (low + high) >> 1
        below = code.least[middle] < number
        low, high = middle + 1 if below else low, high if below else middle
    return low  # type: ignore[return-value]


@kernel
def _fill(
    code: _Code,
    rate: float,
    ranking: IntArray,
    digits: IntArray,
    images: IntArray,
    targets: IntArray,
    states: Array,
    data: FloatArray,
    indices: IntArray,
    lengths: IntArray,
    first: int,
    last: int,
) -> int:
    sizes, places, filled = code.sizes, code.places, 0
    for row in range(first, last):
        rest, node, count = code.least[row], len(ranking), 0
        for g in range(len(images)):
            images[g] = 0
        for k in range(len(sizes) - 1, -1, -1):
            rest, digit = (rest >> 1, rest & 1) if sizes[k] == 1 else divmod(rest, sizes[k] + 1)
            digits[k], worth, node = digit, places[k], node - sizes[k]
            for g in range(len(images)):
                images[g] += digit * worth[g]
            for member in range(node + sizes[k] - digit, node + sizes[k]):
                states[row, ranking[member]] = 1
        for k in range(len(sizes)):
            pressure, worth = 0, places[k]
            for other in range(len(sizes)):
                pressure += digits[other] * code.contacts[other, k]
            for change, speed in (
                (-1, 1.0 * digits[k]),
                (1, rate * pressure * (sizes[k] - digits[k])),
            ):
                target = 2**62
                for g in range(len(images) if speed else 0):
                    target = min(target, images[g] + change * worth[g])
                if speed and target:
                    count = _insert(targets, data[filled:], count, target, speed)
        for slot in range(count):
            indices[filled + slot] = _position(code, targets[slot])
        lengths[row + 1], filled = count, filled + count
    return filled


@inline
def _insert(targets: IntArray, rates: FloatArray, count: int, target: int, rate: float) -> int:
    """Into a sorted row, in which equal targets add."""
    slot = count
    while slot and targets[slot - 1] > target:
        slot -= 1
    if slot and targets[slot - 1] == target:
        rates[slot - 1] += rate
        return count
    for k in range(count, slot, -1):
        targets[k], rates[k] = targets[k - 1], rates[k - 1]
    targets[slot], rates[slot] = target, rate
    return count + 1

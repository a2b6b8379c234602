"""Splitting and merging walkers so that every power of two in the tail holds as many of them.

Walkers are sorted by their coordinate, and a group ends each time the odds of lying below it have
doubled. Only the order matters, so the coordinate needs no scale and no bins. Each group keeps its
weight exactly and shares it out evenly, so the expected weight of every path is unchanged.
"""

import math
from typing import NamedTuple

from ..._base.types import Array, FloatArray, IntArray
from ..._machine import exact_kernel, inline
from .._engine import uniform

MASS = 1e280  # Of all walkers, so that floats hold weights down to 1e-580 of it.
_LEAST_WEIGHT = 1e-300
_UPPER_TAIL = 1e-3  # Far from absorption, walkers are split only down to this share.
_TAIL = math.log(MASS / 2)
_SHELL = (121, 40, 13, 4, 1)


class Allotment(NamedTuple):
    """Walkers for each group, and for the whole mass beside that; and the least mass of a group."""

    group: int
    bulk: int
    floor: float


class Walkers(NamedTuple):
    """Their weights, and the logarithm of the mass at or below each when it was last placed."""

    weights: FloatArray
    depths: FloatArray


@exact_kernel
def sort_living(
    ends: IntArray, levels: FloatArray, weights: FloatArray, order: IntArray, lost: FloatArray
) -> tuple[int, float]:
    """List the living by level, and add the others to `lost`. Returns their number and mass."""
    count, mass = 0, 0.0
    for k in range(len(ends)):
        if ends[k] < 0:
            order[count], levels[count], count, mass = k, levels[k], count + 1, mass + weights[k]
        else:
            lost[ends[k]] += weights[k]
    for gap in _SHELL:  # They are nearly in order already.
        for k in range(gap, count):
            level, walker, slot = levels[k], order[k], k
            while slot >= gap and levels[slot - gap] > level:
                levels[slot], order[slot], slot = levels[slot - gap], order[slot - gap], slot - gap
            levels[slot], order[slot] = level, walker
    return count, mass


@exact_kernel
def resample(
    order: IntArray,
    levels: FloatArray,
    old: Walkers,
    mass: float,
    allotment: Allotment,
    stream: Array,
    parents: IntArray,
    new: Walkers,
) -> tuple[int, float]:
    """Returns the number of new walkers (-1 if there is no room) and the tail's change in depth."""
    scale, below, closed, first, filled, moved, tie = MASS / mass, 0.0, 0.0, 0, 0, 0.0, 0
    deep = 0
    for k in range(len(order)):
        below += old.weights[order[k]] * scale
        is_last = k == len(order) - 1
        if not is_last and levels[k + 1] == levels[k]:
            continue
        depth = math.log(below)
        for walker in order[tie : k + 1]:
            if old.depths[walker] < _TAIL:
                moved, deep = moved + min(abs(depth - old.depths[walker]), 3.0), deep + 1
            old.depths[walker] = depth
        tie = k + 1
        doubled = below * (1 - closed / MASS) >= 2 * closed * (1 - below / MASS)
        if is_last or (
            doubled
            and below > max(allotment.floor, _LEAST_WEIGHT)
            and closed < (1 - _UPPER_TAIL) * MASS
        ):
            count = allotment.group + int(allotment.bulk * (below - closed) / MASS + 0.5)
            if filled + count > len(parents):
                return -1, 0.0
            _share(
                order[first : k + 1],
                old,
                scale,
                uniform(stream),
                parents,
                new,
                filled,
                max(count, 1),
            )
            closed, first, filled = below, k + 1, filled + max(count, 1)
    return filled, moved / max(deep, 1)


@inline
def _share(
    members: IntArray,
    old: Walkers,
    scale: float,
    offset: float,
    parents: IntArray,
    new: Walkers,
    first: int,
    count: int,
) -> None:
    """Systematic sampling: even marks along the members' weights, from a random offset."""
    total = 0.0
    for walker in members:
        total += old.weights[walker]
    member, reached = 0, old.weights[members[0]]
    for k in range(count):
        while reached < (k + offset) / count * total and member < len(members) - 1:
            member += 1
            reached += old.weights[members[member]]
        parents[first + k], new.depths[first + k] = members[member], old.depths[members[member]]
        new.weights[first + k] = total * scale / count

"""Choosing which states to merge: those that a large share of their probability flux ties.

Groups are paired a few times over. A link's score is its flux over the strongest fluxes into the
states at its ends, and a weak link is never merged over. So a bottleneck between two wells stays
a link on every level, and the coarsest chain, which is solved exactly, sees their weights.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, FloatArray, IntArray
from ..._machine import exact_kernel, in_parallel, inline, kernel, split
from ..._machine.wide import add, div, like, mul, narrow
from .level import Level, rate

_WEAK = 0.15
_ABOUT_AS_GOOD = 0.75  # Among such links the nearest wins, which keeps groups regular on a grid.


class Groups(NamedTuple):
    """A partition of a level's states."""

    of_state: IntArray
    starts: IntArray
    members: IntArray

    @classmethod
    def of(cls, numbers: IntArray, count: int) -> "Groups":
        """From the group of each state."""
        starts, members = np.zeros(count + 2, dtype=np.uint32), np.empty_like(numbers)
        _list_members(numbers, starts, members)
        return cls(numbers, starts[:-1], members)

    @property
    def size(self) -> int:
        """The number of groups."""
        return len(self.starts) - 1


def aggregate(level: Level, x: Array, factor: float) -> Groups:
    """Groups of about `factor` states."""
    size = len(level.totals)
    groups = Groups.of(np.arange(size, dtype=np.uint32), size)
    strongest = np.empty(size, dtype=x.dtype)
    in_parallel([partial(_strongest, level, x, strongest, *part) for part in level.parts()])
    while groups.size * factor > size:
        count = groups.size
        partners, numbers = np.full((2, count), -1, dtype=np.int32)
        pair = partial(_pair, level, x, groups, strongest, partners, numbers)
        rooms = (
            (np.zeros(count, x.dtype), np.empty(count, np.int64), np.empty(count))
            for _ in range(count)
        )
        in_parallel([partial(pair, *next(rooms), *part) for part in split(count, len(level.rates))])
        merged = np.zeros(count, dtype=x.dtype)
        fewer = _renumber(partners, numbers, strongest, merged)
        groups, strongest = Groups.of(numbers.view(np.uint32)[groups.of_state], fewer), merged
        if fewer > 0.9 * count:
            break
    return groups


@kernel
def _list_members(numbers: IntArray, starts: IntArray, members: IntArray) -> None:
    for number in numbers:
        starts[number + 2] += 1
    for number in range(2, len(starts)):
        starts[number] += starts[number - 1]
    for state, number in enumerate(numbers):
        members[starts[number + 1]] = state
        starts[number + 1] += 1


@exact_kernel
def _strongest(level: Level, x: Array, out: Array, first: int, last: int) -> None:
    for j in range(first, last):
        most, inverse = 0.0, div(1.0, x[j])
        for entry in range(level.starts[j], level.starts[j + 1]):
            most = max(most, narrow(mul(x[level.sources[entry]], inverse)) * rate(level, entry))
        out[j] = mul(x[j], min(max(most, 1e-17 * level.totals[j]), 1e17 * level.totals[j]))


@inline
def _score(flux: complex, a: complex, b: complex) -> float:
    return min(narrow(div(flux, a)), 1.0) + min(narrow(div(flux, b)), 1.0)


@exact_kernel
def _pair(
    level: Level,
    x: Array,
    groups: Groups,
    strongest: Array,
    partners: IntArray,
    leaders: IntArray,
    fluxes: Array,
    linked: IntArray,
    scores: FloatArray,
    first: int,
    last: int,
) -> None:
    """Give pairs within a stretch of groups a common leader, and the others their best partner."""
    zero = like(0.0, x[0])
    for group in range(first, last):
        if leaders[group] >= 0:
            continue
        links = 0
        for j in groups.members[groups.starts[group] : groups.starts[group + 1]]:
            for entry in range(level.starts[j], level.starts[j + 1]):
                other = groups.of_state[level.sources[entry]]
                flux = mul(x[level.sources[entry]], rate(level, entry))
                if other != group and flux != 0:
                    if fluxes[other] == 0:
                        linked[links] = other
                        links += 1
                    fluxes[other] = add(fluxes[other], flux)
        best_score, free_score = _WEAK, 0.0
        for k, other in enumerate(linked[:links]):
            scores[k] = _score(fluxes[other], strongest[group], strongest[other])
            fluxes[other] = zero
            if scores[k] > best_score:
                partners[group], best_score = other, scores[k]
            scores[k] *= first <= other < last and leaders[other] < 0
            free_score = max(free_score, scores[k])
        nearest, enough = -1, max(_WEAK, best_score / 4, free_score * _ABOUT_AS_GOOD)
        for k, other in enumerate(linked[:links]):
            if scores[k] >= enough and (nearest < 0 or abs(other - group) < abs(nearest - group)):
                nearest = other
        if nearest >= 0:
            leaders[group] = leaders[nearest] = min(group, nearest)


@kernel
def _renumber(partners: IntArray, leaders: IntArray, strongest: Array, merged: Array) -> int:
    """Turn leaders into consecutive numbers. A group left over joins its best partner's pair."""
    for group in range(len(leaders)):
        if leaders[group] < 0:
            joins = partners[group] >= 0 and leaders[partners[group]] >= 0
            leaders[group] = leaders[partners[group]] if joins else group
    count, numbers = 0, partners
    for group in range(len(leaders)):
        numbers[group] = count
        count += leaders[group] == group
    for group in range(len(leaders)):
        leaders[group] = number = numbers[leaders[group]]
        merged[number] = add(merged[number], strongest[group])
    return count

"""Between a level and the next coarser one.

The rate from one group to another is the flux between them over the first one's mass. No
subtraction is involved, and if the iterate is the QSD then the groups' masses are the coarse QSD.
"""

from functools import partial

import numpy as np

from ..._jit import exact_kernel, kernel
from ..._threads import in_parallel, split
from ..._types import Array, IntArray
from ..._wide import add, add_product, div, like, mul, narrow
from .aggregation import Groups
from .level import Level, rate

_SLOWEST = 1e-300  # A coarse rate is never below this, so that the coarse chain stays irreducible.


class Transfer:
    """A coarse level, whose rates follow the fine iterate.

    A group's first link is from itself. It takes the jumps within the group, and has rate zero.
    """

    def __init__(self, fine: Level, groups: Groups, dtype: np.dtype) -> None:
        self._fine, self._group_of, count = fine, groups.of_state, groups.size
        self._parts = split(count, len(fine.rates))
        starts = np.zeros(count + 1, dtype=np.uint64)

        def link(sources: IntArray, slots: IntArray) -> None:
            work = partial(_link, fine, groups, starts, sources, slots)
            in_parallel([partial(work, np.full((count, 2), -1, np.int32), *p) for p in self._parts])

        link(np.empty(0, np.uint32), np.empty(0, np.uint8))  # This only counts.
        # For each fine jump, which of its group's links it belongs to.
        self._slots = np.empty(len(fine.rates), dtype=np.min_scalar_type(starts.max()))
        sources = np.empty(np.cumsum(starts, out=starts)[-1], dtype=np.uint32)
        link(sources, self._slots)
        rates = np.empty(len(sources))
        self.coarse = Level(starts, sources, rates, np.empty(0), np.empty(count), np.empty(count))
        self._fluxes = rates if dtype == rates.dtype else np.empty(len(sources), dtype)
        self._masses = np.empty(count, dtype=dtype)
        self._leaving = np.flatnonzero(fine.exits)

    def restrict(self, x: Array, coarse_x: Array) -> bool:
        """Update the coarse level and its iterate. Returns whether a rate was out of range."""
        common = self._fine, x, self._group_of, self.coarse, self._fluxes, self._masses
        in_parallel([partial(_gather, *common, self._slots, *part) for part in self._parts])
        coarse_x[:] = self._masses
        return _to_rates(*common, self._leaving)

    def correct(self, x: Array, coarse_x: Array, boost: float) -> None:
        """Scale each group to its new mass, and a small change by 1 + `boost` times as much."""
        _factors(coarse_x, self._masses, boost)
        arrays = x, self._group_of, self._masses
        in_parallel([partial(_scale, *arrays, *part) for part in self._fine.parts()])


@kernel
def _link(
    fine: Level,
    groups: Groups,
    starts: IntArray,
    sources: IntArray,
    slots: IntArray,
    seen: IntArray,
    first: int,
    last: int,
) -> None:
    """`seen` has, for each group, the last one that it led to, and that link's slot."""
    for group in range(first, last):
        seen[group, 0], seen[group, 1], count = group, 0, 1
        if len(sources):
            sources[starts[group]] = group
        for j in groups.members[groups.starts[group] : groups.starts[group + 1]]:
            for entry in range(fine.starts[j], fine.starts[j + 1]):
                other = groups.of_state[fine.sources[entry]]
                if seen[other, 0] != group:
                    seen[other, 0], seen[other, 1] = group, count
                    if len(sources):
                        sources[np.int64(starts[group]) + count] = other
                    count += 1
                if len(sources):
                    slots[entry] = seen[other, 1]
        if not len(sources):
            starts[group + 1] = count


@exact_kernel
def _gather(
    fine: Level,
    x: Array,
    group_of: IntArray,
    coarse: Level,
    fluxes: Array,
    masses: Array,
    slots: IntArray,
    first: int,
    last: int,
) -> None:
    """The masses of a stretch of groups, and the fluxes into them."""
    for link in range(coarse.starts[first], coarse.starts[last]):
        fluxes[link] = 0
    for group in range(first, last):
        masses[group] = 0
    for j in range(np.uint64(len(x))):
        group = group_of[j]
        if first <= group < last:
            masses[group], row = add(masses[group], x[j]), coarse.starts[group]
            for entry in range(fine.starts[j], fine.starts[j + np.uint64(1)]):
                link = row + slots[entry]
                fluxes[link] = add_product(fluxes[link], x[fine.sources[entry]], rate(fine, entry))


@exact_kernel
def _to_rates(
    fine: Level,
    x: Array,
    group_of: IntArray,
    coarse: Level,
    fluxes: Array,
    masses: Array,
    leaving: IntArray,
) -> bool:
    exits, totals, clipped = coarse.exits, coarse.totals, False
    for group in range(len(exits)):
        exits[group] = 0
    for j in leaving:
        exits[group_of[j]] += narrow(div(mul(x[j], fine.exits[j]), masses[group_of[j]]))
    for j in leaving:
        clipped |= exits[group_of[j]] < _SLOWEST
        exits[group_of[j]] = max(exits[group_of[j]], _SLOWEST)
    for group in range(len(exits)):
        totals[group] = exits[group]
    for group in range(len(exits)):
        coarse.rates[coarse.starts[group]] = 0
        for link in range(coarse.starts[group] + np.uint64(1), coarse.starts[group + 1]):
            source = coarse.sources[link]
            value = narrow(div(fluxes[link], masses[source]))
            clipped |= value < _SLOWEST
            coarse.rates[link] = value = max(value, _SLOWEST)
            totals[source] += value
    return clipped


@kernel
def _factors(coarse_x: Array, masses: Array, boost: float) -> None:
    """Overwrite the masses with the factors that correct them."""
    for group in range(len(masses)):
        factor = div(coarse_x[group], masses[group])
        if narrow(factor) > 1e200:  # In floats it may have overflowed. The next cycle adds more.
            factor = like(1e200, factor)
        change = 1 - 2 / (narrow(factor) + 1)  # About half its logarithm, but bounded.
        masses[group] = mul(factor, (1 + boost * change) / (1 - boost * change))


@kernel
def _scale(x: Array, group_of: IntArray, factors: Array, first: int, last: int) -> None:
    for j in range(np.uint64(first), np.uint64(last)):
        x[j] = mul(x[j], factors[group_of[j]])

"""The lattice states that can be reached from a start, without listing the box.

A breadth-first search would call the rate functions once for each level, and a chain in one
dimension has as many levels as states. So each round evaluates the rates on a whole neighbourhood
of the frontier, whether or not it turns out to be reachable, and then floods through it.
"""

import math

import numpy as np

from .._base import evaluate_scalar
from .._base.types import Array, BoolArray, IntArray
from .._machine import inline, kernel, require
from .jumps import Jump, JumpModel, rows

_SEEN, _REACHED = 1, 2
_FIRST_PROBE = 500_000  # States found before asking whether the rest can fit.
_ADVICE = "Narrow bounds= or inside=. If the states never end, use Unbounded."


def reachable_states(model: JumpModel, start: IntArray) -> IntArray:
    """The live states that jumps of positive rate lead to, in C order."""
    steps = np.array([jump.step for jump in model.jumps]).reshape(-1, model.dimensions)
    table = _PointTable(start, len(steps))
    frontier: IntArray = np.zeros(1, dtype=np.int64)
    next_probe = _FIRST_PROBE
    while len(frontier):
        limit = len(frontier) + min(64 + table.size, 4096)
        batch = table.search(frontier, steps, _SEEN, limit, limit + len(steps))
        points = table.points[batch]
        table.live[batch] = live = model.live(points)
        for number, jump in enumerate(model.jumps):
            table.moves[batch[live], number] = _happens(model, jump, rows(points, live))
        table.waiting += len(batch)
        reached = table.search(frontier, steps, _REACHED, 2**62, table.waiting * len(steps))
        seen = table.marks[reached] & _SEEN > 0
        table.waiting -= int(seen.sum())
        frontier = reached[~seen]
        if table.size > next_probe and len(frontier):
            next_probe *= 4
            _refuse_if_vast(model, table.points[frontier])
    used = slice(table.size)
    states = rows(table.points[used], table.live[used] & (table.marks[used] & _REACHED > 0))
    return states[np.lexsort(states.T[::-1])]


def _happens(model: JumpModel, jump: Jump, points: IntArray) -> BoolArray:
    """Where a jump can be taken. A bad rate is reported later, if its state is reached."""
    able = model.allowed(points + jump.step)
    able[able] = evaluate_scalar(jump.rate, rows(points, able), jump.name, on_error=np.nan) > 0
    return able


def _refuse_if_vast(model: JumpModel, frontier: IntArray) -> None:
    """Raise if a block of reachable states is found that memory cannot hold.

    Independent steps span a block from a frontier state. Its edges are doubled for as long as
    those jumps happen at every sampled point of it.
    """
    rng = np.random.default_rng(0)
    for corner in frontier[rng.integers(len(frontier), size=4)]:
        spanning: list[Jump] = []
        for number in rng.permutation(len(model.jumps)):
            trial = [*spanning, model.jumps[number]]
            if np.linalg.matrix_rank(np.array([jump.step for jump in trial])) == len(trial):
                spanning = trial
        steps = np.array([jump.step for jump in spanning])
        edges, growing = np.ones(len(steps), dtype=np.int64), list(range(len(steps)))
        while growing and math.prod(edges.tolist()) < 2**44:
            axis = growing.pop(0)
            edges[axis] *= 2
            sample = corner + rng.integers(edges, size=(2048, len(edges))) @ steps
            used = [jump for jump, edge in zip(spanning, edges, strict=True) if edge > 1]
            if model.live(sample).all() and all(_happens(model, j, sample).all() for j in used):
                growing.append(axis)
            else:
                edges[axis] //= 2
        size = math.prod(edges.tolist())
        require(
            size * (16 * model.dimensions + 12 * len(model.jumps) + 24),
            f"The {size:,} or more states that can be reached from the start",
            _ADVICE,
        )


class _PointTable:
    """A hash table of points, with what is known of each."""

    def __init__(self, start: IntArray, jumps: int) -> None:
        self.size = 1
        self.waiting = 0  # Points whose moves are known, but which have not been reached.
        self.points = start[None].copy()
        self.marks = np.zeros(1, dtype=np.uint8)
        self.live = np.zeros(1, dtype=bool)
        self.moves = np.zeros((1, jumps), dtype=bool)
        self.slots = self.queue = np.empty(0, dtype=np.int64)

    def search(
        self, seeds: IntArray, steps: IntArray, mark: int, limit: int, most_new: int
    ) -> IntArray:
        """The rows that `_search` passes, given a bound on the points that it can add."""
        self._reserve(most_new + 1)
        self.marks[seeds] |= mark
        self.queue[: len(seeds)] = seeds
        known = self.slots, self.points, self.marks, self.moves, self.size
        length, self.size = _search(*known, self.queue, len(seeds), steps, mark, limit)
        return self.queue[:length].copy()

    def _reserve(self, extra: int) -> None:
        if self.size + extra <= len(self.points):
            return
        capacity = 1 << (self.size + extra).bit_length()
        require(
            capacity * (8 * self.points.shape[1] + self.moves.shape[1] + 26),
            f"Going on from the {self.size:,} states found so far",
            _ADVICE,
        )
        for name in ("points", "marks", "live", "moves"):
            old = getattr(self, name)
            new = np.zeros((capacity, *old.shape[1:]), dtype=old.dtype)
            new[: self.size] = old[: self.size]
            setattr(self, name, new)
        self.slots = np.full(2 * capacity, -1, dtype=np.int64)
        self.queue = np.empty(capacity, dtype=np.int64)
        _rehash(self.slots, self.points, self.size)


@inline
def _insert(slots: IntArray, points: IntArray, row: int) -> int:
    """The row that holds the point in `row`: itself, unless the point was there before."""
    code = np.uint64(0)
    for axis in range(points.shape[1]):
        code = (code + np.uint64(points[row, axis])) * np.uint64(0x9E3779B97F4A7C15)
        code ^= code >> np.uint64(32)
    slot = np.int64(code >> np.uint64(1)) & (len(slots) - 1)
    while slots[slot] >= 0:
        same = True
        for axis in range(points.shape[1]):
            same &= points[slots[slot], axis] == points[row, axis]
        if same:
            return slots[slot]
        slot = (slot + 1) & (len(slots) - 1)
    slots[slot] = row
    return row


@kernel
def _rehash(slots: IntArray, points: IntArray, size: int) -> None:
    for row in range(size):
        _insert(slots, points, row)


@kernel
def _search(
    slots: IntArray,
    points: IntArray,
    marks: Array,
    moves: BoolArray,
    size: int,
    queue: IntArray,
    length: int,
    steps: IntArray,
    mark: int,
    limit: int,
) -> tuple[int, int]:
    """Breadth-first search from the queue, which grows to `limit` rows and one row's targets.

    It passes only points without the mark, and sets it. The search for `_REACHED` follows the
    known moves; the search for `_SEEN` follows every step. Returns the queue's and table's sizes.
    """
    head = 0
    while head < length < limit:
        source = queue[head]
        head += 1
        for number in range(len(steps)):
            if mark == _SEEN or moves[source, number]:
                for axis in range(points.shape[1]):
                    points[size, axis] = points[source, axis] + steps[number, axis]
                target = _insert(slots, points, size)
                size += target == size
                if not marks[target] & mark:
                    marks[target] |= mark
                    queue[length] = target
                    length += 1
    return length, size

"""From an order of elimination to the tree of fronts, without touching a rate.

A front is a dense matrix over some consecutive states (its pivots) and the later states that they
are coupled to by then (its rest). Eliminating the pivots leaves a chain on the rest, which is
added into the parent front. Jumps are taken to go both ways.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import IntArray
from .._chain.links import Links
from .._machine import kernel

_SMALL_SUBTREE = 12  # So few states go into one front, whatever zeros that stores.
_ZEROS_ALLOWED = 0.1


class Tree(NamedTuple):
    """Fronts, children before parents. States are numbered by their turn in `order`."""

    order: IntArray
    turn: IntArray  # The inverse of `order`.
    pivot_starts: IntArray
    rest_starts: IntArray
    parents: IntArray  # -1 at a root.


def front_tree(links: Links, order: IntArray) -> Tree:
    """The fronts and their sizes, in time and memory proportional to the jumps."""
    size = len(order)
    parents, subtree, place, counts, *spare = np.empty((7, size), dtype=np.int32)
    turn = np.empty(size, dtype=np.int32)
    turn[order] = np.arange(size, dtype=np.int32)
    _elimination_tree(links.starts, links.others, order, turn, parents, spare[0])

    # Renumber so that each subtree is a stretch of consecutive states. The fill stays the same.
    _postorder(parents, subtree, place, spare[0])
    turn = place[turn]
    order = np.empty_like(turn)
    order[turn] = np.arange(size, dtype=np.int32)
    parents[place] = np.where(parents < 0, -1, place[parents])
    subtree[place] = subtree.copy()

    _column_counts(links.starts, links.others, order, turn, parents, subtree, counts, *spare[:2])
    starts = np.empty(size + 1, dtype=np.int64)
    starts = starts[: _group(parents, subtree, counts, starts) + 1].copy()
    lasts = starts[1:] - 1
    rest_starts = np.concatenate([[0], np.cumsum(counts[lasts] - 1, dtype=np.int64)])
    front_parents = np.where(parents[lasts] < 0, -1, _front_of(starts)[parents[lasts]])
    return Tree(order, turn, starts, rest_starts, front_parents)


def rests_of(links: Links, tree: Tree) -> IntArray:
    """The rest of each front in ascending order, one front after another."""
    rests = np.empty(tree.rest_starts[-1], dtype=np.uint32)
    filled, last_added = tree.rest_starts[:-1].copy(), np.full(len(tree.parents), -1, np.int32)
    front_of = _front_of(tree.pivot_starts)
    _list_rests(*links[:2], *tree[:2], tree.parents, front_of, filled, last_added, rests)
    return rests


def _front_of(pivot_starts: IntArray) -> IntArray:
    return np.repeat(np.arange(len(pivot_starts) - 1, dtype=np.int32), np.diff(pivot_starts))


@kernel
def _elimination_tree(
    starts: IntArray,
    others: IntArray,
    order: IntArray,
    turn: IntArray,
    parents: IntArray,
    shortcut: IntArray,
) -> None:
    """The parent of a state is the first later one that it is coupled to (Liu's algorithm)."""
    for k in range(len(order)):
        parents[k] = shortcut[k] = -1
        for other in others[starts[order[k]] : starts[order[k] + 1]]:
            i = turn[other]
            while 0 <= i < k:
                onward, shortcut[i] = shortcut[i], k
                if onward < 0:
                    parents[i] = k
                i = onward


@kernel
def _postorder(parents: IntArray, subtree: IntArray, place: IntArray, free: IntArray) -> None:
    size = len(parents)
    for k in range(size):
        subtree[k] = 1
    for k in range(size):
        if parents[k] >= 0:
            subtree[parents[k]] += subtree[k]
    last_root = size - 1
    for k in range(size - 1, -1, -1):  # Each subtree takes the last places that its parent has.
        if parents[k] < 0:
            place[k] = last_root
            last_root -= subtree[k]
        else:
            place[k] = free[parents[k]]
            free[parents[k]] -= subtree[k]
        free[k] = place[k] - 1


@kernel
def _column_counts(
    starts: IntArray,
    others: IntArray,
    order: IntArray,
    turn: IntArray,
    parents: IntArray,
    subtree: IntArray,
    counts: IntArray,
    previous: IntArray,
    ancestor: IntArray,
) -> None:
    """How many states each one is coupled to when it is eliminated, itself included.

    State i is coupled to all on the tree's paths up to i from its earlier neighbours. Marking +1
    at each leaf of those paths, and -1 where two meet and above i, makes a count the sum of the
    marks in a subtree (Gilbert, Ng and Peyton).
    """
    size = len(order)
    for k in range(size):
        counts[k], previous[k], ancestor[k] = subtree[k] == 1, -1, k
    for k in range(size):
        for other in others[starts[order[k]] : starts[order[k] + 1]]:
            i = turn[other]
            if i > k:
                meeting, previous[i] = previous[i], k
                if meeting <= k - subtree[k]:
                    counts[k] += 1
                    if meeting >= 0:
                        while ancestor[meeting] != meeting:
                            ancestor[meeting] = ancestor[ancestor[meeting]]
                            meeting = ancestor[meeting]
                        counts[meeting] -= 1
        if parents[k] >= 0:
            ancestor[k] = parents[k]
            counts[parents[k]] += counts[k] - 1


@kernel
def _group(parents: IntArray, subtree: IntArray, counts: IntArray, starts: IntArray) -> int:
    """Gather consecutive states into fronts, and return how many there are."""
    fronts, k, needed = 0, 0, 0.0
    while k < len(parents):
        last = k
        if subtree[k] == 1:
            while parents[last] >= 0 and subtree[parents[last]] <= _SMALL_SUBTREE:
                if parents[last] - subtree[parents[last]] + 1 != k:
                    break
                last = parents[last]
        joins = k > 0 and parents[k - 1] == k
        if joins:
            pivots = float(k + 1 - starts[fronts - 1])
            stored = pivots * (pivots + 1) / 2 + pivots * (counts[k] - 1)
            joins = stored <= (1 + _ZEROS_ALLOWED) * (needed + counts[k]) + 2 * _SMALL_SUBTREE
        if not joins:
            starts[fronts], needed = k, 0.0
            fronts += 1
        for state in range(k, last + 1):
            needed += counts[state]
        k = last + 1
    starts[fronts] = k
    return fronts


@kernel
def _list_rests(
    starts: IntArray,
    others: IntArray,
    order: IntArray,
    turn: IntArray,
    parents: IntArray,
    front_of: IntArray,
    filled: IntArray,
    last_added: IntArray,
    rests: IntArray,
) -> None:
    for k in range(len(order)):
        for other in others[starts[order[k]] : starts[order[k] + 1]]:
            if turn[other] < k:
                front = front_of[turn[other]]
                while front != front_of[k] and last_added[front] != k:
                    rests[filled[front]], last_added[front] = k, k
                    filled[front] += 1
                    front = parents[front]

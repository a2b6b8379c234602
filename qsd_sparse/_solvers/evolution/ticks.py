"""Multiplying a law by a matrix of chances, many times over.

On a lattice, neighbouring states are entered from neighbouring states. Such a run of jumps is one
vector operation. States are taken in blocks that stay in the cache.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._base.types import Array, FloatArray, IntArray
from ..._chain import rows_of
from ..._machine import inline, kernel, split
from ..._machine.phases import claim, complete
from ..._machine.wide import add_product, div, mul, narrow

_BLOCK, _SHORTEST_RUN = 1024, 8
NEGLIGIBLE = 1e-13  # The share of any entry that the later ticks may hold.


class Incoming(NamedTuple):
    """The jumps into each block: first its runs, and then its single ones."""

    entries: IntArray  # Their places among the stored rates.
    runs: IntArray  # Rows of target, source, first jump and length.
    singles: IntArray  # Rows of target, source and jump.
    starts: IntArray  # Of each block's runs and singles.
    parts: IntArray  # The blocks of each thread.

    @classmethod
    def of(cls, rates: sparse.csr_array) -> Self:
        """For any rates with this pattern."""
        size, sources, targets = rates.shape[0], rows_of(rates), rates.indices
        keys = targets.astype(np.int64) // _BLOCK * 2 * size + (targets - sources + size)
        entries = np.argsort(keys, kind="stable")
        sources, targets = sources[entries], targets[entries]
        follows = (np.diff(keys[entries], prepend=-1) == 0) & (np.diff(targets, prepend=-1) == 1)
        firsts = np.flatnonzero(~follows)
        lengths = np.diff(firsts, append=len(entries))
        long = lengths >= _SHORTEST_RUN
        alone, firsts = np.flatnonzero(np.repeat(~long, lengths)), firsts[long]
        runs = np.column_stack([targets[firsts], sources[firsts], firsts, lengths[long]])
        singles = np.column_stack([targets[alone], sources[alone], alone])
        blocks = np.arange(-(-size // _BLOCK) + 1)
        starts = np.column_stack(
            [np.searchsorted(a[:, 0] // _BLOCK, blocks) for a in (runs, singles)]
        )
        kind = np.uint32 if len(entries) < 2**32 else np.uint64
        parts = np.array(split(len(blocks) - 1, 8 * len(entries)))
        return cls(entries, runs, singles.astype(kind), starts, parts)


class Chances(NamedTuple):
    """What one tick does."""

    moves: FloatArray
    stay: FloatArray
    exits: FloatArray


class Work(NamedTuple):
    """The arrays that some ticks work on."""

    iterates: Array  # Two, which take turns.
    weights: FloatArray  # For each tick, its share in each of the sums; none if there are no sums.
    sums: Array
    tallies: FloatArray  # Otherwise, each part's mass and flux after each tick.


@kernel
def is_spent(law: Array, weight: float, total: Array) -> bool:
    """Whether a term adds nothing to any entry of a sum."""
    large = 0
    for j in range(len(law)):
        large += (law[j] != 0) & (narrow(div(mul(law[j], weight), total[j])) > NEGLIGIBLE)
    return large == 0


@kernel
def tick(
    incoming: Incoming,
    chances: Chances,
    growth: float,
    floor: float,
    work: Work,
    count: int,
    board: IntArray,
    thread: int,
) -> None:
    """Take so many ticks, with the other threads if there are any."""
    alone, number, part = len(incoming.parts) == 1, -1, 0
    while True:
        number, part = (number + 1, 0) if alone else claim(board, thread, count, len(chances.moves))
        if part < 0 or number == count:
            return
        old, new = work.iterates[number % 2], work.iterates[1 - number % 2]
        for block in range(incoming.parts[part, 0], incoming.parts[part, 1]):
            first = block * _BLOCK
            own = new[first : first + _BLOCK]
            _enter(incoming, chances, growth, block, old, new)
            for j in range(len(own) if floor else 0):
                own[j] = own[j] if narrow(own[j]) >= floor else 0
            if len(work.weights):
                _add(work.sums[0][first:], own, work.weights[number, 0])
                _add(work.sums[1][first:], own, work.weights[number, 1])
            else:
                _tally(own, chances.exits[first:], work.tallies[part, number])
        if not alone:
            complete(board)


@inline
def _enter(
    incoming: Incoming, chances: Chances, growth: float, block: int, old: Array, new: Array
) -> None:
    first, starts = block * _BLOCK, incoming.starts
    out, law, stay = new[first : first + _BLOCK], old[first:], chances.stay[first:]
    for j in range(len(out)):
        out[j] = mul(law[j], stay[j] + growth)
    for run in incoming.runs[starts[block, 0] : starts[block + 1, 0]]:
        out, law, moves = new[run[0] :], old[run[1] :], chances.moves[run[2] :]
        for j in range(run[3]):
            out[j] = add_product(out[j], law[j], moves[j])
    for k in range(np.uint64(starts[block, 1]), np.uint64(starts[block + 1, 1])):
        target, source, jump = (
            incoming.singles[k, 0],
            incoming.singles[k, 1],
            incoming.singles[k, 2],
        )
        new[target] = add_product(new[target], old[source], chances.moves[jump])


@inline
def _add(sums: Array, values: Array, weight: float) -> None:
    for j in range(len(values) if weight else 0):
        sums[j] = add_product(sums[j], values[j], weight)


@kernel
def _tally(values: Array, exits: FloatArray, out: FloatArray) -> None:
    mass = flux = 0.0
    for j in range(len(values)):
        mass, flux = mass + narrow(values[j]), flux + narrow(values[j]) * exits[j]
    out[0], out[1] = out[0] + mass, out[1] + flux

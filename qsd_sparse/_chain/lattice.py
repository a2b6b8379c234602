"""From a lattice model to a sparse matrix, a chunk of states at a time."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._base import CHUNK, ModelError, TooLargeError
from .._base.types import IntArray, State
from .._machine import require
from .classes import reachable
from .exploration import reachable_states
from .jumps import JumpModel, rows
from .parts import ExitCollector, Exits, Parts, index_type, submatrix
from .points import Lattice, PackedLattice

_WORTH_PACKING = 2 * 10**6
_LONGEST_SCAN = 4 * 10**9  # Points of a box; more would take minutes to go through.


def from_jumps(model: JumpModel, start: State) -> Parts:
    """See `Chain.from_jumps`."""
    if start is None:
        points = _all_states(model)
    else:
        points = reachable_states(model, model.live_point(start))
    states = Lattice(points)
    rates, exits = assemble(model, points, states.find_sorted, len(points))
    if len(points) > _WORTH_PACKING and -(2**15) < points.min() <= points.max() < 2**15:
        states = PackedLattice(points)
    states.naming = model.naming
    states.box = np.array([model.low, model.high]) if start is None else None
    return Parts(rates, exits, states)


def reached_part(parts: Parts, start: IntArray) -> Parts:
    """The states that a start leads to."""
    rates, out, states = parts[:3]
    seeds = np.arange(len(states)) == states.find(start)
    if (reached := reachable(rates, seeds)).all():
        return parts
    kept, places, leaving = np.flatnonzero(reached), np.cumsum(reached) - 1, reached[out.sources]
    exits = Exits(out.names, places[out.sources[leaving]], out.targets[leaving], out.rates[leaving])
    return Parts(submatrix(rates, kept, places, np.zeros(len(kept))), exits, states.take(kept))


def _all_states(model: JumpModel) -> IntArray:
    if not model.bounded:
        raise ModelError(
            "bounds has an open end, so the states cannot be listed. Give finite bounds, or a "
            "start= from which only finitely many states can be reached, or use Unbounded."
        )
    size = math.prod(model.shape)
    if size > 16 * CHUNK:
        sample = np.random.default_rng(0).integers(
            model.low, model.high, (CHUNK // 4, model.dimensions), endpoint=True
        )
        expected = size * int(model.live(sample).sum()) // len(sample)
        require(
            expected * (8 * model.dimensions + 12 * len(model.jumps) + 24),
            f"A chain of about {expected:,} states",
            "Narrow bounds= or inside=, or give start= to keep only the reachable states.",
        )
    if size > _LONGEST_SCAN:
        raise TooLargeError(
            f"bounds= spans {size:,} points, too many to search for states. Give start= to "
            "explore only the reachable ones."
        )
    stretches = ((first, min(first + CHUNK, size)) for first in range(0, size, CHUNK))
    states = np.concatenate([live_states(model, *stretch) for stretch in stretches])
    if len(states) == 0:
        raise ModelError("no state is live: every point is absorbing or fails inside=.")
    return states


def live_states(model: JumpModel, first: int, last: int) -> IntArray:
    """The live states among a stretch of the box's points in C order."""
    points = np.empty((last - first, model.dimensions), dtype=np.int64)
    rest = np.arange(first, last)
    for axis in range(model.dimensions - 1, 0, -1):
        quotient = rest // model.shape[axis]
        points[:, axis] = rest - quotient * model.shape[axis] + model.low[axis]
        rest = quotient
    points[:, 0] = rest + model.low[0]
    return rows(points, model.live(points))


def assemble(
    model: JumpModel, sources: IntArray, find: Callable[[IntArray], IntArray], live: int
) -> tuple[sparse.csr_array, Exits]:
    """The rows of these states. `find` numbers targets among all `live` states, or gives -1."""
    size = len(sources)
    steps = {tuple(jump.step.tolist()): None for jump in model.jumps}
    slots = {step: slot for slot, step in enumerate(steps)}  # Equal steps share one, and add.
    capacity = size * len(slots)
    dtype = index_type(max(capacity, live))
    require(12 * capacity + 24 * size, f"A chain of {size:,} states", "Narrow its bounds.")
    # The pages that stay unused are never touched, so they cost nothing.
    data, indices = np.empty(capacity), np.empty(capacity, dtype=dtype)
    indptr = np.zeros(size + 1, dtype=dtype)
    exits = ExitCollector(list(model.exit_groups))

    chunk = max(min(CHUNK, 8 * CHUNK // (len(slots) + 1)), 256)
    for first in range(0, size, chunk):
        points = sources[first : first + chunk]
        rates = np.zeros((len(points), len(slots)))
        columns = np.zeros(rates.shape, dtype=dtype)
        for jump in model.jumps:
            targets = points + jump.step
            found = find(targets)
            lost = np.flatnonzero(found < 0)
            lost = lost[model.allowed(targets[lost])]
            happens = found >= 0
            happens[lost] = True
            values = np.zeros(len(points))
            values[happens] = jump.rates(rows(points, happens))
            lost = lost[values[lost] > 0]
            if len(lost):
                exits.add(first + lost, model.exit_of(targets[lost]), values[lost])
                values[lost] = 0
            slot = slots[tuple(jump.step.tolist())]
            with np.errstate(over="ignore"):
                rates[:, slot] += values
            columns[:, slot] = found
        used = np.flatnonzero(rates > 0)
        filled = int(indptr[first])
        data[filled : filled + len(used)] = rates.ravel()[used]
        indices[filled : filled + len(used)] = columns.ravel()[used]
        counts = np.bincount(used // max(len(slots), 1), minlength=len(points))
        indptr[first + 1 : first + 1 + len(points)] = filled + np.cumsum(counts)
    arrays = data[: indptr[-1]], indices[: indptr[-1]], indptr
    return sparse.csr_array(arrays, shape=(size, live)), exits.finish()

"""Each rank's own rows of a lattice chain.

The box is cut into chunks in C order. All ranks learn how many live states each chunk has, and so
can work out any state's global number by listing its chunk alone.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
from scipy import sparse

from .._base import CHUNK, ModelError
from .._base.types import IntArray
from .._chain import Exits, JumpModel, Lattice
from .._chain.lattice import assemble, live_states
from .._machine import require
from .._machine.petsc import Communicator


@contextmanager
def together(comm: Communicator) -> Iterator[None]:
    """If any rank fails within this block, raise on all of them, so that none waits for ever."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    mine = failure and (isinstance(failure, ModelError), f"{failure} (on rank {comm.rank})")
    for report in filter(None, comm.allgather(mine)):
        raise (ModelError if report[0] else RuntimeError)(report[1]) from failure


def own_rows(model: JumpModel, comm: Communicator) -> tuple[Lattice, sparse.csr_array, Exits, int]:
    """This rank's states, their rates with global columns, their exits, and its first number."""
    points = math.prod(model.shape)
    if not model.bounded or points > 2**40:
        raise ModelError("the distributed solver needs finite bounds of at most 2**40 points.")
    length = min(max(points // (64 * comm.size), 1), CHUNK)
    chunks = math.ceil(points / length)

    @lru_cache(maxsize=4 * len(model.jumps) + 2)
    def listed(chunk: int) -> Lattice:
        return Lattice(live_states(model, chunk * length, min((chunk + 1) * length, points)))

    counts = np.zeros(chunks, dtype=np.int64)
    with together(comm):
        for chunk in range(comm.rank, chunks, comm.size):
            counts[chunk] = len(listed(chunk))
    starts = np.concatenate([[0], np.cumsum(comm.allreduce(counts))])
    size = int(starts[-1])
    if size < max(comm.size, 3):
        raise ModelError(f"the chain has {size} live states, too few for {comm.size} ranks.")
    cuts = np.searchsorted(starts, np.arange(comm.size + 1) * size / comm.size)

    def find(targets: IntArray) -> IntArray:
        numbers = np.full(len(targets), -1)
        within = np.flatnonzero(((targets >= model.low) & (targets <= model.high)).all(axis=1))
        owners = np.ravel_multi_index(tuple((targets[within] - model.low).T), model.shape) // length
        for chunk in np.unique(owners).tolist():
            rows = within[owners == chunk]
            found = listed(chunk).find_sorted(targets[rows])
            numbers[rows] = np.where(found >= 0, starts[chunk] + found, -1)
        return numbers

    first, last = cuts[comm.rank : comm.rank + 2].tolist()
    with together(comm):
        own = int(starts[last] - starts[first])
        require(
            own * (40 * len(model.jumps) + 400), f"A rank's {own:,} states", "Use more machines."
        )
        parts = [listed(chunk).array for chunk in range(first, last)]
        states = Lattice(np.concatenate([np.empty((0, model.dimensions), np.int64), *parts]))
        del parts
        rates, exits = assemble(model, states.array, find, size)
    return states, rates, exits, int(starts[first])

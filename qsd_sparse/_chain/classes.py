"""The communicating classes of a chain, and the order in which the process passes them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._base import NeverAbsorbedError
from .._base.types import BoolArray, FloatArray, IntArray
from .._machine import kernel
from .core import Core
from .parts import rows_of

_ALL, _NOT_ALL, _UNDECIDED = range(3)


def is_irreducible(chain: Core) -> bool:
    """Whether every live state leads to every other."""
    rates = chain.rates
    reached = np.zeros(len(chain), dtype=bool)
    reached[0] = True
    # A few passes settle most chains, without the copies that a full analysis makes.
    for forward in (True, False):
        verdict = _spread(rates.indptr, rates.indices, reached.copy(), forward)
        if verdict != _ALL:
            return verdict == _UNDECIDED and _components(rates)[0] == 1
    return True


def reachable(rates: sparse.csr_array, seeds: BoolArray) -> BoolArray:
    """The states that the seeds lead to, the seeds included."""
    reached = seeds.copy()
    if not reached.all():
        _flood(rates.indptr, rates.indices, reached, np.empty(len(seeds), rates.indices.dtype))
    return reached


def require_exit(chain: Core) -> None:
    """Raise if nothing is ever absorbed."""
    if not chain.exits.any():
        raise NeverAbsorbedError(
            "the chain has no absorbing state that a live state can jump to, so nothing dies out. "
            "Name some with absorbing=, and check that they lie within the bounds."
        )


class Classes:
    """Communicating classes, numbered so that jumps only lead to higher numbers."""

    def __init__(self, chain: Core) -> None:
        self._chain = chain
        self.count, labels = _components(chain.rates)
        sources = rows_of(chain.rates)
        crossing = np.flatnonzero(labels[sources] != labels[chain.rates.indices])
        sources, targets = sources[crossing], chain.rates.indices[crossing]
        self.of_state = _ranks(labels[sources], labels[targets], self.count)[labels]
        self.graph = _graph(self.of_state[sources], self.of_state[targets], self.count)
        # The rate at which each state leaves its class.
        self.leaks = chain.exits + np.bincount(sources, chain.rates.data[crossing], len(chain))
        self.states = np.argsort(self.of_state, kind="stable")
        self._places = np.empty_like(self.states)
        self._places[self.states] = np.arange(len(chain))
        self.starts = np.concatenate([[0], np.cumsum(np.bincount(self.of_state))])

    def members(self, number: int) -> IntArray:
        """The states of a class, in ascending order."""
        return self.states[self.starts[number] : self.starts[number + 1]]

    def chain(self, number: int) -> Core:
        """A class as a chain of its own, killed on leaving."""
        return self._chain.restrict(self.members(number), self._places)

    def reduce(self, operation: np.ufunc, values: FloatArray) -> FloatArray:
        """Combine the values of each class's states."""
        return operation.reduceat(values[self.states], self.starts[:-1])

    @cached_property
    def closed(self) -> BoolArray:
        """The classes that are never left."""
        return self.reduce(np.maximum, self.leaks) == 0

    def require_absorption(self, reached: BoolArray) -> None:
        """Raise if one of these classes is never left."""
        traps = np.flatnonzero(self.closed & reached)
        if len(traps):
            states = self._chain.states.listing(self.members(traps[0]))
            raise NeverAbsorbedError(
                f"the process can reach state(s) {states} and is then never absorbed. Add them to "
                "absorbing=, or give a start= that does not lead to them."
            )


def _components(rates: sparse.csr_array) -> tuple[int, IntArray]:
    from scipy.sparse.csgraph import connected_components

    return connected_components(rates, connection="strong")


def _graph(sources: IntArray, targets: IntArray, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(sources), dtype=bool), (sources, targets)), (count, count))


def _ranks(sources: IntArray, targets: IntArray, count: int) -> IntArray:
    """A topological numbering of an acyclic graph."""
    graph = _graph(sources, targets, count)
    queue, ranks = np.empty((2, count), dtype=np.int64)
    _sort(graph.indptr, graph.indices, np.bincount(graph.indices, minlength=count), queue)
    ranks[queue] = np.arange(count)
    return ranks


@kernel
def _spread(indptr: IntArray, indices: IntArray, reached: BoolArray, forward: bool) -> int:
    """Whether all states follow from, or lead to, those reached, as far as some passes show."""
    size, count = len(reached), 1
    for turn in range(12):
        before = count
        for k in range(size):
            i = size - 1 - k if turn % 2 else k
            if forward and reached[i]:
                for entry in range(indptr[i], indptr[i + 1]):
                    count += not reached[np.uint64(indices[entry])]
                    reached[np.uint64(indices[entry])] = True
            elif not forward and not reached[i]:
                for entry in range(indptr[i], indptr[i + 1]):
                    if reached[np.uint64(indices[entry])]:
                        reached[i], count = True, count + 1
                        break
            if count == size:
                return _ALL
        if count == before:
            return _NOT_ALL
    return _UNDECIDED


@kernel
def _flood(indptr: IntArray, indices: IntArray, reached: BoolArray, stack: IntArray) -> None:
    depth = 0
    for i in range(len(reached)):
        if reached[i]:
            stack[depth] = i
            depth += 1
    while depth:
        depth -= 1
        i = stack[depth]
        for j in indices[indptr[i] : indptr[i + 1]]:
            if not reached[j]:
                reached[j], stack[depth] = True, j
                depth += 1


@kernel
def _sort(indptr: IntArray, indices: IntArray, waiting: IntArray, queue: IntArray) -> None:
    length = 0
    for i in range(len(waiting)):
        if waiting[i] == 0:
            queue[length] = i
            length += 1
    for head in range(len(queue)):
        for j in indices[indptr[queue[head]] : indptr[queue[head] + 1]]:
            waiting[j] -= 1
            if waiting[j] == 0:
                queue[length] = j
                length += 1

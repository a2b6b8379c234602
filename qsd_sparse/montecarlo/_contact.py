"""The contact process on a large graph.

An infected node tries each of its edges at the infection rate, and an attempt on an infected
neighbour is a step that changes nothing. Infected nodes are listed by the power of two of their
degree, so that picking one in proportion to its degree takes a few draws, even among hubs.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _checks
from .._chain.spins import contacts
from .._chain.states import Lattice, States
from .._errors import ModelError
from .._jit import exact_kernel, inline
from .._types import Array, FloatArray, IntArray
from ._estimate import Estimate
from ._pool import Pool, any_slot, free_slot
from ._process import PADDING, SINGLE, Process, Replicas
from ._random import below, exponential, uniform
from ._run import Budget, Run
from ._simulate import FORGETTING

if TYPE_CHECKING:
    import networkx

_POOL_BYTES = 2**28


class ContactEstimate(Estimate):
    """An `Estimate` whose states are the numbers 1 to N of infected nodes."""

    @property
    def density(self) -> Any:
        """The mean fraction of the nodes that are infected."""
        return self.expect(lambda n: n) / len(self.states)

    @property
    def density_se(self) -> float:
        """The standard error of `density`."""
        return self.expect_se(lambda n: n) / len(self.states)

    @property
    def susceptibility(self) -> float:
        """The variance of the number infected, over its mean."""
        mean = self.expect(lambda n: n)
        return self.expect(lambda n: (n - mean) ** 2) / mean

    @property
    def susceptibility_se(self) -> float:
        """The standard error of `susceptibility`."""
        mean, value = self.expect(lambda n: n), self.susceptibility
        return self.expect_se(lambda n: (n - mean) ** 2 - value * n) / mean

    @property
    def lifetime(self) -> float:
        """The usual name of `mean_time` in this field."""
        return self.mean_time


def contact_process(
    G: "networkx.Graph",
    rate: float,
    *,
    steps: int | None = None,
    time: float | None = None,
    start: Iterable[Any] | None = None,
    rng: Any = None,
    replicas: int | None = None,
    progress: bool | None = None,
) -> ContactEstimate:
    """Simulate infection along each edge at `rate`, with recovery at rate 1.

    Parameters
    ----------
    G : networkx graph
        A directed edge infects its head, parallel edges add, and edge attributes are not read.
    rate : float
    start : list of nodes, optional
        Those infected at first; by default, all.
    replicas : int, optional
        By default 32, or 8 beyond 100,000 nodes.
    steps, time, rng, progress
        As for `simulate`. An attempt to infect a node that is already infected counts as a step.
    """
    budget, rate = Budget.of(steps, time), _checks.non_negative("rate", rate)
    indptr, neighbours = contacts(G)
    count = (
        (32 if len(G) <= 10**5 else 8)
        if replicas is None
        else _checks.count("replicas", replicas, 2)
    )
    infected = np.arange(len(G))
    if start is not None:
        chosen = {start} if start in G else set(start)
        if not chosen or not all(node in G for node in chosen):
            raise ModelError(f"start must list one or more of the graph's nodes, not {start!r}.")
        infected = np.flatnonzero([node in chosen for node in G])
    process = _ContactProcess(indptr, neighbours, rate, infected, count, np.random.default_rng(rng))
    return ContactEstimate._from(Run(process, FORGETTING), budget, progress)


class _Graph(NamedTuple):
    indptr: IntArray
    neighbours: IntArray
    bands: IntArray  # Band b has the nodes whose degree needs b binary digits.
    band_starts: IntArray
    rate: float


class _Epidemic(NamedTuple):
    """One replica's configuration."""

    flags: Array
    listed: IntArray  # The infected nodes of band b, from band_starts[b] on.
    sums: IntArray  # For each band, and last for all: how many are infected, and their edges.


class _ContactProcess(Process):
    steps_per_call = 200_000
    resets_from_bins = False

    def __init__(
        self,
        indptr: IntArray,
        neighbours: IntArray,
        rate: float,
        infected: IntArray,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        nodes = len(indptr) - 1
        super().__init__(SINGLE, count, np.ones(nodes), ["extinct"], rng)
        bands = np.frexp(np.diff(indptr))[1].astype(np.uint8)
        starts = np.concatenate([[0], np.cumsum(np.bincount(bands))])
        self._graph = _Graph(indptr, neighbours, bands, starts, rate)
        self._flags = np.zeros((count, nodes + 8 * PADDING), dtype=bool)
        self._listed = np.zeros((count, nodes + 2 * PADDING), dtype=np.int32)
        self._sums = np.zeros((count, len(starts) + PADDING, 2), dtype=np.int64)
        words = nodes // 32 + 2
        size = min(max(_POOL_BYTES // (4 * words * count), 16), 16_384)
        self._pool = Pool.empty(count, size, words, np.uint32, 1.0)
        for r in range(count):
            _begin(
                self._graph, self._epidemic(r), infected, self._pool, r, self.replicas.streams[r]
            )

    def _epidemic(self, r: int) -> _Epidemic:
        return _Epidemic(
            self._flags[r], self._listed[r], self._sums[r, : len(self._graph.band_starts)]
        )

    def advance(self, first: int, last: int, steps: int, until: float) -> None:
        for r in range(first, last):
            _spread(self._graph, self._epidemic(r), self._pool, self.replicas, r, steps, until)

    def begin_epoch(self, decay_rate: float) -> None:
        # A picture costs as much as the nodes that are infected, and so does a unit of time.
        self._pool.pace(self.replicas, decay_rate, shortest=0.5)

    def law(self) -> tuple[States, FloatArray]:
        return Lattice(np.arange(1, self.timed_bins + 1)[:, None]), self.memory

    def constants(self) -> list[Any]:
        return [self._graph, self.durations]


@inline
def _infect(graph: _Graph, epidemic: _Epidemic, node: Any) -> None:
    band, sums = graph.bands[node], epidemic.sums
    epidemic.flags[node], epidemic.listed[graph.band_starts[band] + sums[band, 0]] = True, node
    for row in (np.int64(band), len(sums) - 1):
        sums[row, 0] += 1
        sums[row, 1] += graph.indptr[node + 1] - graph.indptr[node]


@inline
def _recover(graph: _Graph, epidemic: _Epidemic, band: int, place: int) -> None:
    listed, sums = epidemic.listed[graph.band_starts[band] :], epidemic.sums
    node = listed[place]
    epidemic.flags[node], listed[place] = False, listed[sums[band, 0] - 1]
    for row in (band, len(sums) - 1):
        sums[row, 0] -= 1
        sums[row, 1] -= graph.indptr[node + 1] - graph.indptr[node]


@inline
def _pick(sums: IntArray, column: int, stream: Array) -> tuple[int, int]:
    """A band in proportion to a column of the sums, and a place within its share."""
    place, band = below(stream, sums[-1, column]), len(sums) - 2
    while place >= sums[band, column]:
        place -= sums[band, column]
        band -= 1
    return band, place


@exact_kernel
def _photograph(graph: _Graph, epidemic: _Epidemic, picture: Array) -> None:
    """Store the number infected, then their list if it fits, or else one bit for each node."""
    count, filled = epidemic.sums[-1, 0], 1
    picture[0] = count
    for word in range(1, len(picture) if count >= len(picture) else 0):
        picture[word] = 0
    for band in range(len(epidemic.sums) - 1):
        for node in epidemic.listed[graph.band_starts[band] :][: epidemic.sums[band, 0]]:
            if count >= len(picture):
                picture[1 + node // 32] |= 1 << node % 32
            else:
                picture[filled] = node
                filled += 1


@exact_kernel
def _restore(graph: _Graph, epidemic: _Epidemic, picture: Array) -> None:
    if picture[0] < len(picture):
        for node in picture[1 : 1 + picture[0]]:
            _infect(graph, epidemic, np.int64(node))
    else:
        for node in range(len(graph.bands)):
            if picture[1 + node // 32] >> node % 32 & 1:
                _infect(graph, epidemic, node)


@exact_kernel
def _begin(
    graph: _Graph, epidemic: _Epidemic, infected: IntArray, pool: Pool, r: int, stream: Array
) -> None:
    for node in infected:
        _infect(graph, epidemic, node)
    _photograph(graph, epidemic, pool.pictures[r, free_slot(pool, r, stream)])


@exact_kernel
def _spread(
    graph: _Graph,
    epidemic: _Epidemic,
    pool: Pool,
    replicas: Replicas,
    r: int,
    steps: int,
    until: float,
) -> None:
    stream, tally, sums = replicas.streams[r], replicas.tally[r], epidemic.sums
    taken, clock = replicas.steps[r], replicas.clocks[r]
    next_picture = clock + exponential(stream) * pool.intervals[r]
    while taken < steps and clock < until:
        count = sums[-1, 0]
        total = count + graph.rate * sums[-1, 1]
        tally[count - 1] += 1 / total
        taken, clock = taken + 1, clock + 1 / total
        while next_picture < clock:
            _photograph(graph, epidemic, pool.pictures[r, free_slot(pool, r, stream)])
            next_picture += exponential(stream) * pool.intervals[r]
        if uniform(stream) * total < count:
            band, place = _pick(sums, 0, stream)
            _recover(graph, epidemic, band, place)
            if count == 1:
                replicas.absorbed[r, 0] += 1
                _restore(graph, epidemic, pool.pictures[r, any_slot(pool, r, stream)])
        else:
            band, _ = _pick(sums, 1, stream)
            while True:  # A node of the band and one of 2**band edges, until it has that edge.
                place = below(stream, sums[band, 0] << band)
                node = epidemic.listed[graph.band_starts[band] + (place >> band)]
                edge = graph.indptr[node] + (place & ((1 << band) - 1))
                if edge < graph.indptr[node + 1]:
                    break
            if not epidemic.flags[graph.neighbours[edge]]:
                _infect(graph, epidemic, np.int64(graph.neighbours[edge]))
    replicas.steps[r], replicas.clocks[r] = taken, clock

"""Walkers that are configurations of the contact process."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base import ModelError
from ..._base.types import Array, FloatArray, IntArray
from ..._chain import Lattice, Naming
from .._splitting import Mover, Swarm
from .._splitting.mover import checked_levels
from .infection import Epidemic, Graph, carry

if TYPE_CHECKING:
    import networkx


class GraphMover(Mover):
    """A walker's point is a picture: the number infected, and then their list or their bits."""

    exit_names = ("extinct",)

    def __init__(
        self, G: "networkx.Graph", graph: Graph, infected: IntArray, coordinate: Any
    ) -> None:
        self._graph, self._nodes, self.states = graph, len(G), numbers_infected(len(G))
        self._function = (
            coordinate if callable(coordinate) and not hasattr(coordinate, "__getitem__") else None
        )
        self._worth: FloatArray = np.ones(len(G))
        if coordinate is not None and self._function is None:
            try:
                by_node = isinstance(coordinate, Mapping) or callable(coordinate)  # As G.degree is.
                worth = [coordinate[node] for node in G] if by_node else coordinate
                self._worth = checked_levels(np.array(worth, dtype=np.float64).reshape(len(G)))
            except (KeyError, TypeError, ValueError) as error:
                raise ModelError(
                    f"coordinate needs a finite weight for each node: {error!r}."
                ) from None
        self._start = np.zeros(len(G) // 32 + 2, dtype=np.uint32)
        self._start[0] = len(infected)
        if len(infected) < len(self._start):
            self._start[1 : 1 + len(infected)] = infected
        else:
            np.bitwise_or.at(
                self._start, 1 + infected // 32, (1 << infected % 32).astype(np.uint32)
            )

    def starts(self, count: int, rng: np.random.Generator) -> Array:
        return np.tile(self._start, (count, 1))

    def move(self, swarm: Swarm, time: float, ends: IntArray, levels: FloatArray) -> int:
        sums = np.zeros((len(self._graph.band_starts), 2), dtype=np.int64)
        room = Epidemic(np.zeros(self._nodes, dtype=bool), np.zeros(self._nodes, np.int32), sums)
        steps = carry(
            self._graph, room, swarm.points, time, swarm.stream, self._worth, ends, levels
        )
        if self._function is not None:
            found = np.array(
                [self._function(row) for row in self._flags(swarm.points[ends < 0])],
                dtype=np.float64,
            )
            if found.ndim != 1:
                raise ModelError(
                    "coordinate gets a 0 or a 1 for each node, and must give one number."
                )
            levels[ends < 0] = checked_levels(found)
        return steps

    def bins(self, points: Array) -> IntArray:
        return points[:, 0] - 1

    def _flags(self, pictures: Array) -> Array:
        words = np.ascontiguousarray(pictures[:, 1:], dtype="<u4")
        flags = np.unpackbits(
            words.view(np.uint8), axis=1, count=self._nodes, bitorder="little"
        ).astype(np.int64)
        for k in np.flatnonzero(pictures[:, 0] < pictures.shape[1]):
            flags[k] = np.bincount(pictures[k, 1 : 1 + pictures[k, 0]], minlength=self._nodes)
        return flags


def numbers_infected(nodes: int) -> Lattice:
    """The states of an estimate on a graph."""
    states = Lattice(np.arange(1, nodes + 1)[:, None])
    states.naming = Naming(("infected",))
    return states

"""Walkers of a diffusion."""

from typing import cast

import numpy as np

from ..._base import collected_warnings
from ..._base.types import Array, FloatArray, Function, IntArray, Start
from ..._chain import Grid, core_of
from ..._processes.diffusion.dynamics import Dynamics
from .._engine import PADDING, SURVIVORS, Replicas
from .._splitting import ALIVE, Mover, Swarm
from .._splitting.mover import checked_levels, hops_to_exit
from .blocks import Walkers, advance
from .preparation import Stage


class DiffusionMover(Mover):
    """A walker's point is its position, and its level that of its bin."""

    travel = 0.55  # Its steps are so cheap that moves must be longer to repay their overhead.

    def __init__(
        self, dynamics: Dynamics, stage: Stage, start: Start, coordinate: Function | str | None
    ) -> None:
        from scipy import ndimage

        self._stage, self._start, self.dt, self.tick = stage, start, stage.dt, stage.dt
        self.states, self.exit_names = stage.grid, tuple(stage.exit_names)

        def nearest(grid: Grid, shape: tuple[int, ...]) -> IntArray:
            """A cell whose centre is absorbed may still be partly live."""
            numbers = np.full(shape, -1)
            numbers[tuple(grid.lattice.T)] = np.arange(len(grid))
            return numbers[
                tuple(
                    ndimage.distance_transform_edt(
                        numbers < 0, return_distances=False, return_indices=True
                    )
                )
            ]

        with collected_warnings():
            fine = core_of(dynamics.chain(stage.bin_shape, "fitted"))
        levels = (
            hops_to_exit(fine)
            if coordinate is None
            else checked_levels(fine.states.values(coordinate, "coordinate"))
        )
        self._levels = levels[nearest(cast(Grid, fine.states), stage.bin_shape)].ravel()
        self._cells = np.kron(
            nearest(stage.grid, stage.mesh.shape), np.ones(stage.division, dtype=np.int64)
        ).ravel()

    def starts(self, count: int, rng: np.random.Generator) -> Array:
        return self._stage.starts(self._start, count, rng)

    def move(self, swarm: Swarm, time: float, ends: IntArray, levels: FloatArray) -> int:
        size, stage = len(ends), self._stage
        streams = swarm.rng.integers(2**64, size=(1, size + PADDING), dtype=np.uint64)
        walkers = Walkers(SURVIVORS, swarm.points[None], streams, np.ones((1, size), dtype=bool))
        unread = (
            np.zeros((1, len(self._levels))),
            np.zeros((1, len(self.exit_names)), dtype=np.int64),
            np.empty((1, 0)),
        )
        record = Replicas(streams, np.zeros(1, dtype=np.int64), np.zeros(1), *unread)
        if (
            failed := advance(stage.setting, record, walkers, 0, 1, round(time / stage.dt))
        ) is not None:
            stage.explain(failed[None])
        ends[:] = np.where(walkers.alive[0], ALIVE, streams[0, :size].astype(np.int64))
        levels[:] = self._levels[stage.bins_of(swarm.points)]
        return int(record.steps[0])

    def bins(self, points: Array) -> IntArray:
        return self._cells[self._stage.bins_of(points)]

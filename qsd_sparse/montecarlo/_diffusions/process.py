"""Simulating a diffusion."""

import math

import numpy as np

from ..._base.types import Array, FloatArray, Start
from ..._chain import States
from ..._machine import require
from .._engine import PADDING, SINGLE, UNIFORM, Process
from .blocks import Walkers, advance
from .euler import BLOCK
from .preparation import Stage


class DiffusionProcess(Process):
    """Replicas of a diffusion, each with one or more particles, in lockstep."""

    steps_per_call = 1_500_000

    def __init__(
        self,
        stage: Stage,
        start: Start,
        method: int,
        count: int,
        particles: int,
        rng: np.random.Generator,
    ) -> None:
        bins, d = math.prod(stage.bin_shape), len(stage.domain.low)
        super().__init__(method, count, np.full(bins, stage.dt), stage.exit_names, rng)
        require(24 * count * particles * d, f"{particles:,} particles", "Use fewer.")
        self._stage, self.particles, self.dt = stage, particles, stage.dt
        self.group = math.ceil(BLOCK / particles)
        points = stage.starts(start, count * particles, rng).reshape(count, particles, d)
        streams = rng.integers(2**64, size=(count, particles + PADDING), dtype=np.uint64)
        self._walkers = Walkers(method, points, streams, np.ones((count, particles), bool))
        self._sweeps, self._least_steps = np.zeros(count, dtype=np.int64), 0
        self._cells = np.ravel_multi_index(tuple(stage.grid.lattice.T), stage.mesh.shape)
        resets = self.replicas.resets
        if method == SINGLE:
            resets[np.arange(count), stage.bins_of(points[:, 0])] = 1
        elif method == UNIFORM:
            volumes = np.zeros(stage.mesh.shape)
            volumes.flat[self._cells] = stage.grid.volumes
            resets[0] = np.kron(volumes, np.ones(stage.division)).ravel()
        np.cumsum(resets, axis=1, out=resets)

    def advance(self, first: int, last: int, steps: int, until: float) -> None:
        own, stage = slice(first, last), self._stage
        # The same for every thread, so that all replicas keep one clock.
        sweeps = math.ceil((steps - self._least_steps) / self.particles)
        if until < math.inf:
            sweeps = min(
                sweeps, math.ceil(until / stage.dt * (1 - 1e-12)) - int(self._sweeps[first])
            )
        failed = advance(stage.setting, self.replicas, self._walkers, first, last, sweeps)
        if failed is not None:
            stage.explain(failed[None])
        self._sweeps[own] += sweeps
        self.replicas.clocks[own] = self._sweeps[own] * stage.dt
        if self._sweeps[first] >= until / stage.dt * (1 - 1e-12):
            self.replicas.clocks[own] = np.maximum(self.replicas.clocks[own], until)

    def settle(self) -> None:
        self._least_steps = int(self.replicas.steps[self.running()].min(initial=2**62))

    def running(self) -> Array:
        return self._walkers.alive.any(axis=1)

    def law(self) -> tuple[States, FloatArray]:
        """A cell whose centre is absorbed may still be partly live. It joins the nearest cell."""
        from scipy import ndimage

        pairs = np.column_stack([self._stage.mesh.shape, self._stage.division]).ravel()
        memory = self.memory.reshape(-1, *pairs).sum(axis=tuple(range(2, len(pairs) + 1, 2)))
        memory = memory.reshape(self.count, -1)
        times = memory[:, self._cells]
        number = np.full(self._stage.mesh.shape, -1)
        number.flat[self._cells] = np.arange(len(self._cells))
        stray = np.flatnonzero(memory.any(axis=0) & (number.ravel() < 0))
        if len(stray):
            nearest = ndimage.distance_transform_edt(
                number < 0, return_distances=False, return_indices=True
            )
            np.add.at(times.T, number[tuple(nearest)].ravel()[stray], memory[:, stray].T)
        return self._stage.grid, times

    def constants(self) -> list[object]:
        return [self._stage, self._cells, self.durations]

"""The Euler-Maruyama kernel, compiled around one diffusion's functions.

Trajectories go in blocks, through a stretch of steps at a time. A loop without branches moves the
whole block with vector instructions, and only steps near a boundary are then finished one by one.
Each trajectory has its own random numbers, so its place in a block changes nothing.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from .._jit import stack_floats
from .._types import Array, BoolArray, FloatArray, IntArray
from ._boundaries import Setting, boundary_kernels, inline, jit
from ._compile import Compiled, joined
from ._faces import LOST, OPEN, UNLIKELY
from ._process import FLEMING_VIOT, SURVIVORS, Replicas
from ._random import below, bits, exponential, normal_pair

BLOCK, _STRETCH = 16, 64


class Recipe(NamedTuple):
    """All that the compiled code depends on."""

    dimensions: int
    drift: Compiled
    noise: Compiled
    sizes: tuple[int, int]  # How many numbers the two give.
    killing: Compiled | None
    absorbing: tuple[Compiled, ...]
    reflecting: Compiled | None
    boxed: bool


class Walkers(NamedTuple):
    """The trajectories, by replica and particle."""

    points: FloatArray
    earlier: FloatArray  # The points when this stretch began, which Fleming-Viot copies from.
    streams: Array
    alive: BoolArray


@lru_cache(maxsize=32)
def euler_kernel(recipe: Recipe) -> Callable[..., int]:
    """The kernel that advances replicas. It returns -1, or the replica whose step went wrong."""
    d, boxed = recipe.dimensions, recipe.boxed
    drift, noise = recipe.drift.build(), recipe.noise.build()
    drift_stride, noise_stride = (int(size > 1) for size in recipe.sizes)
    full, kills = recipe.sizes[1] > d, recipe.killing is not None
    killing = joined([recipe.killing.build()] if recipe.killing else [])
    curves, walled = len(recipe.absorbing), recipe.reflecting is not None
    levels = joined([f.build() for f in (*recipe.absorbing, recipe.reflecting) if f])
    near_boundary, reset = boundary_kernels(d, noise, recipe.sizes[1], levels, curves, walled)
    kicks_per_lane, spare_curves = _STRETCH * d, curves + 1

    @inline
    def propose(x: Any, kicks: FloatArray, dt: float, y: FloatArray, variances: FloatArray) -> None:
        """One Euler step. A matrix that is not positive semi-definite gives NaN."""
        velocity, entries, root = drift(x), noise(x), stack_floats(d, d)
        for i in range(d):
            y[i] = x[i] + velocity[i * drift_stride] * dt
            variances[i] = left = entries[i * (d + 1) if full else i * noise_stride] * dt
            for j in range(i if full else 0):  # Cholesky's factor, a row at a time.
                entry = entries[i * d + j] * dt
                for k in range(j):
                    entry -= root[i, k] * root[j, k]
                root[i, j] = entry / root[j, j] if root[j, j] > 0 else 0.0
                y[i] += root[i, j] * kicks[j]
                left -= root[i, j] ** 2
            root[i, i] = 0.0 if full and abs(left) < 1e-9 * variances[i] else math.sqrt(left)
            y[i] += root[i, i] * kicks[i]

    @inline
    def locate(
        x: Any, y: FloatArray, variances: FloatArray, box: FloatArray, near: FloatArray
    ) -> tuple[float, bool]:
        """The bin of x, and whether the step to y stays well clear of every boundary."""
        index, clear = 0.0, boxed
        for i in range(d):
            index = index * (box[3, i] + 1) + min(
                np.floor((x[i] - box[0, i]) * box[2, i]), box[3, i]
            )
            clear &= (y[i] > box[0, i]) & (y[i] < box[1, i])
            clear &= (x[i] - box[4, i]) * (y[i] - box[4, i]) > UNLIKELY * variances[i]
            clear &= (x[i] - box[5, i]) * (y[i] - box[5, i]) > UNLIKELY * variances[i]
        found = levels(to_fixed_tuple(y, d))
        for k in range(spare_curves):
            clear &= found[k] > near[k]
        return max(index, 0.0), clear

    @jit
    def replace(
        setting: Setting, replicas: Replicas, walkers: Walkers, r: int, p: int, x: FloatArray
    ) -> None:
        """What the method does with an absorbed trajectory."""
        stream = walkers.streams[r, p:]
        if setting.method == SURVIVORS:
            walkers.alive[r, p] = False
        elif setting.method == FLEMING_VIOT:
            other = below(stream, walkers.points.shape[1] - 1)
            for i in range(d):
                x[i] = walkers.earlier[r, other + (other >= p), i]
        else:
            reset(setting, replicas.resets[min(r, len(replicas.resets) - 1)], x, stream)

    @jit
    def run_block(
        setting: Setting,
        replicas: Replicas,
        walkers: Walkers,
        lanes: IntArray,
        count: int,
        sweeps: int,
    ) -> int:
        """`lanes` has the replica, the particle and the seed of each trajectory."""
        xs, ys, kicks = (
            stack_floats(d, BLOCK),
            stack_floats(d, BLOCK),
            stack_floats(kicks_per_lane, BLOCK),
        )
        bins, unclear, fuses, lives = (
            stack_floats(_STRETCH, BLOCK),
            stack_floats(BLOCK),
            stack_floats(BLOCK),
            stack_floats(BLOCK),
        )
        box, near = stack_floats(6, d), stack_floats(spare_curves)  # Copies that alias nothing.
        for k in range(6 * d):
            box[k // d, k % d] = setting.box[k // d, k % d]
        for k in range(spare_curves):
            near[k] = setting.near[k] if k < curves else 0.0
        for lane in range(BLOCK):  # Spare lanes idle beside the last real one.
            r, p = lanes[0, min(lane, count - 1)], lanes[1, min(lane, count - 1)]
            for i in range(d):
                xs[i, lane] = walkers.points[r, p, i]
            fuses[lane], lives[lane] = 1.0, sweeps if lane < count else 0
            if lane < count:
                lanes[2, lane] = bits(walkers.streams[r, p:])
                fuses[lane] = exponential(walkers.streams[r, p:]) if kills else 1.0
        for k in range(0, sweeps * d, 2):
            for lane in range(BLOCK):
                kicks[k, lane], kicks[k + 1, lane] = normal_pair(lanes[2, lane], k)

        dt = setting.dt
        x, y, variances, point = stack_floats(d), stack_floats(d), stack_floats(d), stack_floats(d)
        for sweep in range(sweeps):
            pending = 0
            for lane in range(BLOCK):
                for i in range(d):
                    x[i] = xs[i, lane]
                here = to_fixed_tuple(x, d)
                propose(here, kicks[sweep * d :, lane], dt, y, variances)
                bins[sweep, lane], clear = locate(here, y, variances, box, near)
                if kills:
                    rate = killing(here)[0]
                    fuses[lane] -= rate * dt if (rate >= 0) & (rate < np.inf) else np.nan
                    clear &= fuses[lane] > 0
                unclear[lane] = waits = (not clear) & (sweep < lives[lane])
                pending += waits
                for i in range(d):
                    xs[i, lane], ys[i, lane] = y[i] if clear else here[i], y[i]
            for lane in range(count if pending else 0):
                if unclear[lane]:
                    r, p = lanes[0, lane], lanes[1, lane]
                    for i in range(d):
                        point[i] = ys[i, lane]
                    outcome, ahead = (
                        setting.killed if fuses[lane] <= 0 else LOST,
                        to_fixed_tuple(point, d),
                    )
                    for i in range(d):
                        point[i] = xs[i, lane]
                    if fuses[lane] > 0:
                        outcome, ahead = near_boundary(
                            setting, point, ahead, walkers.streams[r, p:]
                        )
                    if outcome == LOST:
                        for i in range(d):
                            walkers.points[r, 0, i] = point[i]
                        return r
                    if outcome != OPEN:
                        replicas.absorbed[r, outcome] += 1
                        replace(setting, replicas, walkers, r, p, point)
                        fuses[lane] = exponential(walkers.streams[r, p:]) if kills else 1.0
                        lives[lane] = sweeps if walkers.alive[r, p] else sweep + 1
                    for i in range(d):
                        xs[i, lane] = ahead[i] if outcome == OPEN else point[i]
        for lane in range(count):
            tally = replicas.tally[lanes[0, lane]]
            for sweep in range(int(lives[lane])):
                tally[np.uint64(np.int64(bins[sweep, lane]))] += 1
            replicas.steps[lanes[0, lane]] += int(lives[lane])
            for i in range(d):
                walkers.points[lanes[0, lane], lanes[1, lane], i] = xs[i, lane]
        return -1

    @jit
    def advance(
        setting: Setting,
        replicas: Replicas,
        walkers: Walkers,
        lanes: IntArray,
        first: int,
        last: int,
        sweeps: int,
    ) -> int:
        particles = walkers.points.shape[1]
        for done in range(0, sweeps, _STRETCH):
            count = 0
            for r in range(first, last):
                for k in range(particles * d if setting.method == FLEMING_VIOT else 0):
                    walkers.earlier[r, k // d, k % d] = walkers.points[r, k // d, k % d]
                for p in range(particles):
                    if walkers.alive[r, p]:
                        lanes[0, count], lanes[1, count] = r, p
                        count += 1
                    if count == BLOCK or (count and r == last - 1 and p == particles - 1):
                        stretch = min(_STRETCH, sweeps - done)
                        failed = run_block(setting, replicas, walkers, lanes, count, stretch)
                        if failed >= 0:
                            return failed
                        count = 0
        return -1

    return advance

"""Advancing a diffusion's trajectories, a block at a time through a stretch of steps.

Each trajectory has its own random numbers, so its place in a block changes nothing.
"""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array, BoolArray, FloatArray, IntArray
from ..._machine import aligned_zeros, exact_kernel
from .._compiling.intrinsics import call
from .._engine import FLEMING_VIOT, SURVIVORS, Replicas, below, bits, exponential
from .._engine.random import normal_pair
from .boundaries import Scratch, Setting, finish_step, reset
from .euler import BINS, BLOCK, FUSE, LIFE, POINTS, STRETCH, UNCLEAR
from .faces import LOST, OPEN

_THINNING = 4  # Successive points are so alike that binning each would tell nothing more.


class Walkers(NamedTuple):
    """The trajectories, by replica and particle."""

    method: int
    points: FloatArray
    streams: Array
    alive: BoolArray


def advance(
    setting: Setting, replicas: Replicas, walkers: Walkers, first: int, last: int, steps: int
) -> FloatArray | None:
    """Move every trajectory of some replicas. If a step goes wrong, return where it began."""
    scratch, own = Scratch.for_(setting), slice(first, last)
    rows = POINTS + (2 + STRETCH) * len(scratch.x)
    work = aligned_zeros(rows * BLOCK).reshape(rows, BLOCK)
    lanes = np.zeros((3, BLOCK), dtype=np.int64)  # Replica, particle and seed.
    # Copies of what is written all the time, or two threads would fight over a line of the cache.
    taken, points = replicas.steps[own].copy(), walkers.points[own].copy()
    ours = Replicas._make(part[own] if len(part) > 1 else part for part in replicas)
    here = Walkers(walkers.method, points, walkers.streams[own], walkers.alive[own])
    earlier = np.empty_like(points)
    fine = _advance(setting, ours._replace(steps=taken), here, earlier, scratch, work, lanes, steps)
    replicas.steps[own], walkers.points[own] = taken, points
    return None if fine else scratch.x


@exact_kernel
def _advance(
    setting: Setting,
    replicas: Replicas,
    walkers: Walkers,
    earlier: FloatArray,
    scratch: Scratch,
    work: FloatArray,
    lanes: IntArray,
    steps: int,
) -> bool:
    """`earlier` is room for the points as a stretch begins, which Fleming-Viot copies from."""
    group, particles, d = walkers.points.shape
    for done in range(0, steps, STRETCH):
        count, stretch = 0, min(STRETCH, steps - done)
        for r in range(group):
            for p in range(particles if walkers.method == FLEMING_VIOT else 0):
                for i in range(d):
                    earlier[r, p, i] = walkers.points[r, p, i]
            for p in range(particles):
                if walkers.alive[r, p]:
                    lanes[0, count], lanes[1, count] = r, p
                    count += 1
                if count == BLOCK or (count and r == group - 1 and p == particles - 1):
                    _load(walkers, work, lanes, count, stretch, setting.killed >= 0)
                    if not _run(setting, replicas, walkers, earlier, scratch, work, lanes, stretch):
                        return False
                    _store(replicas, walkers, work, lanes, count)
                    count = 0
    return True


@exact_kernel
def _load(
    walkers: Walkers, work: FloatArray, lanes: IntArray, count: int, stretch: int, kills: bool
) -> None:
    d = walkers.points.shape[2]
    for lane in range(BLOCK):  # Spare lanes idle beside the last real one.
        r, p = lanes[0, min(lane, count - 1)], lanes[1, min(lane, count - 1)]
        for i in range(d):
            work[POINTS + i, lane] = walkers.points[r, p, i]
        work[FUSE, lane], work[LIFE, lane] = 1.0, stretch if lane < count else 0
        if lane < count:
            lanes[2, lane] = bits(walkers.streams[r, p:])
            work[FUSE, lane] = exponential(walkers.streams[r, p:]) if kills else 1.0
    seeds = lanes[2]
    for k in range(0, stretch * d, 2):
        kicks, later = work[POINTS + 2 * d + k], work[POINTS + 2 * d + k + 1]
        for lane in range(len(seeds)):  # Not BLOCK, which would be unrolled instead of vectorised.
            kicks[lane], later[lane] = normal_pair(seeds[lane], k)


@exact_kernel
def _run(
    setting: Setting,
    replicas: Replicas,
    walkers: Walkers,
    earlier: FloatArray,
    scratch: Scratch,
    work: FloatArray,
    lanes: IntArray,
    stretch: int,
) -> bool:
    d, y = len(scratch.x), scratch.y
    step = call(setting.sweep, work, setting.constants, 0, stretch)
    while step < stretch:
        for lane in range(BLOCK):
            if not work[UNCLEAR, lane]:
                continue
            r, p = lanes[0, lane], lanes[1, lane]
            stream = walkers.streams[r, p:]
            for i in range(d):
                scratch.x[i], y[i] = work[POINTS + i, lane], work[POINTS + d + i, lane]
            outcome = setting.killed if work[FUSE, lane] <= 0 else LOST
            if work[FUSE, lane] > 0:
                outcome = finish_step(setting, scratch, stream)
            if outcome == LOST:
                return False
            if outcome != OPEN:
                replicas.absorbed[r, outcome] += 1
                work[FUSE, lane] = exponential(stream)
                if walkers.method == SURVIVORS:
                    walkers.alive[r, p], work[LIFE, lane] = False, step + 1
                    stream[0] = outcome  # It needs no more random numbers.
                    continue
                if walkers.method == FLEMING_VIOT:
                    other = below(stream, walkers.points.shape[1] - 1)
                    for i in range(d):
                        y[i] = earlier[r, other + (other >= p), i]
                else:
                    reset(
                        setting, replicas.resets[min(r, len(replicas.resets) - 1)], scratch, stream
                    )
            for i in range(d):
                work[POINTS + i, lane] = y[i]
        step = call(setting.sweep, work, setting.constants, step + 1, stretch)
    return True


@exact_kernel
def _store(
    replicas: Replicas, walkers: Walkers, work: FloatArray, lanes: IntArray, count: int
) -> None:
    for lane in range(count):
        r, p, life = lanes[0, lane], lanes[1, lane], int(work[LIFE, lane])
        tally, bins = replicas.tally[r], work[BINS:, lane]
        for step in range(0, life, _THINNING):
            tally[np.uint64(np.int64(bins[step]))] += min(_THINNING, life - step)
        replicas.steps[r] += life
        for i in range(walkers.points.shape[2]):
            walkers.points[r, p, i] = work[POINTS + i, lane]

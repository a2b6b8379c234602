"""Resetting from stored configurations, where states are too many for a histogram.

Each replica photographs itself at random times. Once its pool is full, a new picture replaces a
random old one (de Oliveira and Dickman). A pool of M leaves a bias of order 1 / M.
"""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array, FloatArray, IntArray
from ..._machine import inline
from .random import below
from .replicas import Replicas

_FEWEST = 16


class Pool(NamedTuple):
    """For each replica: its pictures, how many there are, and the mean time between them."""

    pictures: Array
    filled: IntArray
    limits: IntArray  # How many to keep for now.
    intervals: FloatArray

    @classmethod
    def empty(cls, count: int, size: int, words: int, dtype: type, interval: float) -> "Pool":
        """Room for `size` pictures of so many words."""
        pictures: Array = np.zeros((count, size, words), dtype)
        filled = np.zeros(count, np.int64)
        return cls(pictures, filled, np.full(count, min(_FEWEST, size)), np.full(count, interval))

    def pace(self, replicas: Replicas, decay_rate: float, shortest: float) -> None:
        """Renew the pool thrice as the run grows e-fold, so a moment weighs as its age squared.

        The pool grows with the run, so that pictures need not come more often than is cheap. Once
        it is full they keep coming every two lifetimes, or its sampling noise would never fade.
        """
        if replicas.steps.all():
            cheap = np.maximum(4 * replicas.clocks / replicas.steps, shortest)
            room = np.clip(replicas.clocks / (3 * cheap), self.limits, self.pictures.shape[1])
            self.limits[:] = room
            renewing = np.minimum(replicas.clocks / (3 * room), 2 / (decay_rate or 1e-300))
            self.intervals[:] = np.maximum(renewing, cheap)


@inline
def free_slot(pool: Pool, r: int, stream: Array) -> int:
    """Where replica r puts its next picture."""
    if pool.filled[r] < pool.limits[r]:
        pool.filled[r] += 1
        return pool.filled[r] - 1
    return any_slot(pool, r, stream)


@inline
def any_slot(pool: Pool, r: int, stream: Array) -> int:
    """The slot of one of replica r's pictures, at random."""
    return below(stream, pool.filled[r])

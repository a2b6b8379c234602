"""Resetting from stored configurations, where states are too many for a histogram.

Each replica photographs itself at random times. Once its pool is full, a new picture replaces a
random old one (de Oliveira and Dickman). A pool of M leaves a bias of order 1 / M.
"""

from typing import NamedTuple

import numpy as np

from .._jit import inline
from .._types import Array, FloatArray, IntArray
from ._process import Replicas
from ._random import below


class Pool(NamedTuple):
    """For each replica: its pictures, how many there are, and the mean time between them."""

    pictures: Array
    filled: IntArray
    intervals: FloatArray

    @classmethod
    def empty(cls, count: int, size: int, words: int, dtype: type, interval: float) -> "Pool":
        """Room for `size` pictures of so many words."""
        return cls(
            np.zeros((count, size, words), dtype),
            np.zeros(count, np.int64),
            np.full(count, interval),
        )

    def pace(self, replicas: Replicas, decay_rate: float, shortest: float) -> None:
        """Renew the pool three times as the run's age grows e-fold, and every few lifetimes a slot."""
        if replicas.steps.all():
            intervals = np.minimum(
                replicas.clocks / (3 * self.pictures.shape[1]), 2 / (decay_rate or 1e-300)
            )
            self.intervals[:] = np.maximum(
                intervals, np.maximum(2 * replicas.clocks / replicas.steps, shortest)
            )


@inline
def free_slot(pool: Pool, r: int, stream: Array) -> int:
    """Where replica r puts its next picture."""
    if pool.filled[r] < pool.pictures.shape[1]:
        pool.filled[r] += 1
        return pool.filled[r] - 1
    return any_slot(pool, r, stream)


@inline
def any_slot(pool: Pool, r: int, stream: Array) -> int:
    """The slot of one of replica r's pictures, at random."""
    return below(stream, pool.filled[r])

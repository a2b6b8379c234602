"""Independent replicas of a process, and the record of where they have been."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, FloatArray, IntArray
from ..._chain import States
from ..._machine import kernel, require

SIMULATIONS = ("single", "fleming_viot", "uniform", "survivors")
SINGLE, FLEMING_VIOT, UNIFORM, SURVIVORS = range(4)
PADDING = 16  # Words between replicas' counters, so that no two threads share a cache line.


class Replicas(NamedTuple):
    """What kernels update. Each array has a row for each replica."""

    streams: Array  # Column 0 is the state of its random numbers.
    steps: IntArray
    clocks: FloatArray
    tally: FloatArray  # Visits to each bin in this epoch.
    absorbed: IntArray  # At each exit in this epoch.
    resets: FloatArray  # Running sums of the weights with which a reset picks each bin.


class Process(ABC):
    """A model being simulated. Replicas share nothing, so threads cannot change the result."""

    steps_per_call = 500_000  # Of one replica; a call this long still lets Ctrl-C through.
    group = 1  # Replicas that a kernel interleaves.
    resets_from_bins = True
    particles = 1
    chain: Any = None
    dt: float | None = None

    def __init__(
        self,
        method: int,
        count: int,
        durations: FloatArray,
        exit_names: Iterable[Hashable],
        rng: np.random.Generator,
    ) -> None:
        """`durations` is the time that one visit to each bin stands for."""
        bins, binned_resets = len(durations), method == SINGLE and self.resets_from_bins
        require(
            count * bins * 8 * (3 + binned_resets),
            f"Recording {bins:,} bins for each of {count} replicas",
            "Use fewer replicas=, or a larger step=.",
        )
        self.method, self.count, self.exit_names = method, count, tuple(exit_names)
        self.durations = durations
        # The time in each bin, with old epochs discounted.
        self.memory: FloatArray = np.zeros((count, bins))
        self.replicas = Replicas(
            rng.integers(2**64, size=(count, PADDING), dtype=np.uint64),
            np.zeros(count, dtype=np.int64),
            np.zeros(count),
            np.zeros((count, bins)),
            np.zeros((count, len(self.exit_names) + PADDING), dtype=np.int64),
            np.zeros((count, bins) if binned_resets else (1, bins * (method == UNIFORM))),
        )
        self._binned_resets = binned_resets

    @abstractmethod
    def advance(self, first: int, last: int, steps: int, until: float) -> None:
        """Run some replicas until each has taken `steps` in all, or its clock reads `until`."""

    @abstractmethod
    def law(self) -> tuple[States, FloatArray]:
        """The states to report, and each replica's remembered time in them."""

    @abstractmethod
    def constants(self) -> list[object]:
        """The large parts that never change, which a copy can share."""

    def extras(self) -> dict[str, Any]:
        """Any further fields of the record."""
        return {}

    def settle(self) -> None:  # noqa: B027
        """Attend, on one thread, to whatever made a kernel stop early."""

    def begin_epoch(self, decay_rate: float) -> None:  # noqa: B027
        """Adapt to the decay rate seen so far."""

    def running(self) -> Array:
        """Which replicas can go on."""
        return np.ones(self.count, dtype=bool)

    @property
    def timed_bins(self) -> int:
        """The first so many bins share out the time between them."""
        return self.memory.shape[1]

    @property
    def first_bin(self) -> int:
        """The coordinate of bin 0, if bins can move."""
        return 0

    def close_epoch(self, first: int, last: int, discount: float, moments: FloatArray) -> None:
        """Move the tally into memory. `moments` gets the time spent, and its moment by bin."""
        for r in range(first, last):
            resets = self.replicas.resets[r] if self._binned_resets else np.empty(0)
            tally, memory = self.replicas.tally[r], self.memory[r]
            moments[r] = _remember(tally, self.durations, discount, memory, resets, self.timed_bins)
            moments[r, 1] += self.first_bin * moments[r, 0]


@kernel
def _remember(
    tally: FloatArray,
    durations: FloatArray,
    discount: float,
    memory: FloatArray,
    resets: FloatArray,
    timed: int,
) -> tuple[float, float]:
    time = moment = total = 0.0
    for k in range(len(tally)):
        spent, tally[k] = tally[k] * durations[k], 0
        memory[k] = memory[k] * discount + spent
        time += spent if k < timed else 0.0
        moment += spent * k if k < timed else 0.0
    for k in range(len(resets)):
        total += memory[k]
        resets[k] = total
    return time, moment

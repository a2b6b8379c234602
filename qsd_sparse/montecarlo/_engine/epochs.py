"""Driving a process through epochs that grow with the run.

After each epoch its visits join the memory that resets draw from, and older ones are discounted so
that a moment weighs as its age to the power `forgetting`. The paper's equal weights forget the
start as t**-g, where g is the relative gap to the next eigenvalue; these do as t**-(g (1 + power)).
"""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import ModelError, Progress, checks
from ..._base.types import FloatArray, IntArray
from ..._machine import cores, in_parallel, supervised
from .replicas import Process

FORGETTING = 2.0
_GROWTH = 1.125
_WORTH_THREADS = 100_000


class Budget(NamedTuple):
    """How long to run: steps in all, or the time on each trajectory's clock. The other is None."""

    steps: int | None
    time: float | None

    @classmethod
    def of(cls, steps: int | None, time: float | None) -> "Budget":
        """Check a user's arguments."""
        if time is None:
            return cls(10**7 if steps is None else checks.count("steps", steps), None)
        if steps is not None:
            raise ModelError("give steps= or time=, not both.")
        return cls(None, checks.positive("time", time))


class Epoch(NamedTuple):
    """What each replica did in one epoch."""

    age: float  # At its end, in the unit that the run began with.
    steps: int  # Of all replicas, since the start.
    times: FloatArray
    moments: FloatArray  # Time weighted by the number of the bin.
    absorbed: IntArray
    by_exit: IntArray
    norm: float


class Run:
    """A process and its epochs so far."""

    def __init__(self, process: Process, forgetting: float) -> None:
        self.process, self.forgetting = process, forgetting
        self.epochs: list[Epoch] = []
        self.interrupted = False
        self._by_clock: bool | None = None

    def go(self, budget: Budget, progress: bool | None) -> None:
        """Run on. Ctrl-C ends the run early and keeps what it has."""
        stop, self.interrupted = threading.Event(), False
        work = partial(self._go, budget, stop)
        with Progress("simulate", progress) as status:

            def tick() -> None:
                status.report(f"{int(self.process.replicas.steps.sum()):.3g} steps")

            tick()
            try:
                supervised([work], tick, stop.set)
            except KeyboardInterrupt:
                if not self.epochs:
                    raise
                self.interrupted = True

    def _go(self, budget: Budget, stop: threading.Event) -> None:
        process, by_clock = self.process, budget.time is not None
        self._by_clock = by_clock if self._by_clock is None else self._by_clock
        length = budget.time or math.ceil((budget.steps or 0) / process.count)
        position = self._position(by_clock)
        end = position + length
        # Closing an epoch passes over all bins, so short ones would cost more than they gain.
        shortest = length / 4096 if by_clock else max(16, min(process.timed_bins, length / 256))
        while position < end and process.running().any() and not stop.is_set():
            position = min(max(position * _GROWTH, position + shortest), end)
            absorbed = sum(epoch.absorbed.sum() for epoch in self.epochs[-12:])
            time = sum(epoch.times.sum() for epoch in self.epochs[-12:])
            process.begin_epoch(absorbed / time if time else 0.0)
            self._advance(
                *((2**62, position) if by_clock else (math.ceil(position), math.inf)), stop
            )
            self._close_epoch()

    def _position(self, by_clock: bool) -> float:
        replicas = self.process.replicas
        return float(replicas.clocks.max()) if by_clock else int(replicas.steps.max())

    def _advance(self, steps: int, until: float, stop: threading.Event) -> None:
        process = self.process
        while True:
            replicas = process.replicas
            behind = process.running() & (replicas.steps < steps) & (replicas.clocks < until)
            if not behind.any():
                return
            reached = int(replicas.steps[behind].min())
            goal = min(steps, reached + process.steps_per_call)
            self._share(partial(process.advance, steps=goal, until=until), goal - reached)
            process.settle()
            if stop.is_set():
                return

    def _close_epoch(self) -> None:
        process, age = self.process, self._position(bool(self._by_clock))
        discount = (self.epochs[-1].age / age) ** self.forgetting if self.epochs else 0.0
        moments = np.empty((process.count, 2))
        self._share(
            partial(process.close_epoch, discount=discount, moments=moments), process.timed_bins
        )
        absorbed = process.replicas.absorbed[:, : len(process.exit_names)]
        law = process.memory[:, : process.timed_bins].sum(axis=0)
        with np.errstate(all="ignore"):
            norm = math.sqrt(np.square(law / law.sum()).sum())
        steps = int(process.replicas.steps.sum())
        times, weighted = moments.T
        self.epochs.append(
            Epoch(age, steps, times, weighted, absorbed.sum(axis=1), absorbed.sum(axis=0), norm)
        )
        absorbed[:] = 0

    def _share(self, work: Callable[[int, int], None], size: int) -> None:
        """Hand out the groups of replicas as threads come free."""
        count, group = self.process.count, self.process.group
        waiting = iter(range(0, count, group))

        def serve() -> None:
            for first in waiting:
                work(first, min(first + group, count))

        threads = min(cores(), math.ceil(count / group)) if size * count > _WORTH_THREADS else 1
        in_parallel([serve] * threads)

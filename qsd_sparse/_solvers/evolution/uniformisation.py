"""One jump after another, at the ticks of a clock that is faster than any state. It only adds."""

import math
from functools import partial
from typing import Self

import numpy as np

from ..._base.types import Array, FloatArray
from ..._chain import Core
from ..._machine.phases import in_phases
from ..._machine.vectors import is_wide, product
from .ticks import NEGLIGIBLE, Chances, Incoming, Work, is_spent, tick

_FLUSHED = 1e-300  # Subnormal numbers would be slow.
_NO_TALLIES = np.empty((0, 0, 2))


def pace_of(totals: FloatArray, discrete_time: bool) -> float:
    """Ticks per unit of time."""
    return 1.0 if discrete_time else float(totals.max()) * 1.02 or 1.0


def poisson(mean: float) -> tuple[int, FloatArray]:
    """The first count whose chance a float can hold, and the chances from there on."""
    mode, reach = int(mean), int(38 * math.sqrt(mean))
    with np.errstate(under="ignore"):
        above = np.cumprod(mean / np.arange(mode + 1, mode + reach + 200))
        below = np.cumprod(np.arange(mode, max(mode - reach - 1, 0), -1) / (mean or 1))
        weights = np.concatenate([below[::-1], [1], above])
        return mode - len(below), weights / weights.sum()


class Jumper:
    """One set of rates."""

    def __init__(
        self,
        incoming: Incoming,
        rates: FloatArray,
        exits: FloatArray,
        totals: FloatArray,
        discrete_time: bool,
    ) -> None:
        self.pace, self._discrete = pace_of(totals, discrete_time), discrete_time
        moves, stay = rates[incoming.entries] / self.pace, np.maximum(1 - totals / self.pace, 0)
        self._incoming, self._chances = incoming, Chances(moves, stay, np.array(exits))
        # A time, its weights, and the ticks that it took.
        self._latest: tuple[float, FloatArray, int] = math.nan, np.empty((0, 2)), 0

    @classmethod
    def of(cls, chain: Core) -> Self:
        """For a chain's own rates."""
        own = chain.rates.data, chain.exits, chain.total_rates(), chain.discrete_time
        return cls(Incoming.of(chain.rates), *own)

    def ticks(self, law: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
        """What is left after some ticks; and after each of them the mass, and its rate of exit."""
        tallies = np.zeros((len(self._incoming.parts), count, 2))
        work = Work(np.array([law, law]), np.empty((0, 2)), np.empty((2, 0)), tallies)
        return self._run(work, count, 0.0), tallies.sum(axis=0)

    def advance(self, law: Array, time: float, growth: float = 0.0) -> tuple[Array, Array]:
        """What is left of a law that also grows at this rate, and its integral over the time."""
        if self._discrete:
            powers = np.exp(growth * np.arange(round(time) + 1))
            is_last = np.arange(len(powers)) == len(powers) - 1
            weights, growth = np.column_stack([powers * is_last, powers * ~is_last]), 0.0
            count = len(weights)
        else:
            if self._latest[0] != time:
                self._latest = time, *_weights(self.pace, time)
            _, weights, count = self._latest
        sums = (
            np.array([product(law, w) for w in weights[0]])
            if is_wide(law)
            else weights[0, :, None] * law
        )
        done = 0
        while True:  # Where mass is still arriving, the late ticks matter for longer.
            work = Work(np.array([law, law]), weights[done + 1 : count], sums, _NO_TALLIES)
            law, done = self._run(work, count - done - 1, growth), count - 1
            if count == len(weights) or is_spent(law, weights[done, 0], sums[0]):
                self._latest = time, weights, count
                return sums[0], sums[1]
            count = min(count + 8 + 2 * int(math.sqrt(count)), len(weights))

    def _run(self, work: Work, count: int, growth: float) -> Array:
        incoming, floor = self._incoming, 0.0 if is_wide(work.iterates) else _FLUSHED
        task = partial(tick, incoming, self._chances, growth / self.pace, floor, work, count)
        in_phases(task, len(incoming.parts))
        return work.iterates[count % 2]


def _weights(pace: float, time: float) -> tuple[FloatArray, int]:
    """Each tick's share in the last law and in its integral, and how many ticks usually do."""
    first, chances = poisson(pace * time)
    chances = np.concatenate([np.zeros(first), chances])
    beyond = np.append(np.cumsum(chances[:0:-1])[::-1], 0)
    weights = np.column_stack([chances, beyond / pace])[: np.count_nonzero(beyond) + 1]
    return weights, int(np.argmax(chances + beyond < NEGLIGIBLE / 100)) + 1

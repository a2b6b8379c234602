"""What becomes of a process whose rates repeat in time.

Periods are followed until the rate of absorption repeats and equals the Floquet rate, or until
nothing is left. From then on each period is the last one, scaled.
"""

import copy
import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base import ConvergenceError, ModelError, NeverAbsorbedError, collected_warnings
from .._base.types import FloatArray
from .._machine import blas_threads
from .._machine.wide import SMALLEST
from .._processes import Schedule, Span
from .._solve import Job
from .._solve.periodic import FloquetSolver
from .._solvers.evolution import ABSORBED, FLUX, SURVIVAL
from .._solvers.evolution.seasons import Seasons
from .fate import Fate, Reward, rewards

_REPEATS = 1e-10
_MOST_STEPS = 2_000_000
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90


class _Period(NamedTuple):
    law: FloatArray  # At its beginning, with mass 1.
    log_mass: float
    taken: FloatArray  # In each step (rows) by each exit, for that mass of 1.
    stay: FloatArray  # The time spent in each state, likewise.
    loss: float  # Minus the logarithm of what survives it.


class SeasonalFate(Fate):
    """From phase 0. With an exit, the law is that of the runs that take it."""

    def __init__(self, schedule: Schedule, start: FloatArray) -> None:
        super().__init__(schedule.timetable.first, start)
        self._seasons, self._table = Seasons(schedule), schedule.timetable
        self._periods: list[_Period] = []  # Shared with the fates that are given an exit.
        self._next = [(start, 0.0)]  # Empty once the rest is known.
        self._exit: int | None = None

    def curve(self, times: FloatArray, which: int) -> FloatArray:
        with np.errstate(all="ignore"):
            scale = 1.0 if self._exit is None else self._from(0)[self._exit]
            return np.array([self._at(time, which) for time in times.tolist()]) / scale

    def chances(self) -> dict[Hashable, float]:
        return dict(zip(self.chain.exit_names, self._from(0).tolist(), strict=True))

    def chance_of_ending(self) -> float:
        return 1.0

    def given(self, exit: Hashable) -> Fate:
        if not self.chances()[exit]:
            raise NeverAbsorbedError(f"the exit {exit!r} cannot be reached from this start.")
        other = copy.copy(self)
        other._exit = self.chain.exit_names.index(exit)
        return other

    def moment(self, order: int) -> float:
        """The integral of survival against the derivative of the power; in discrete time a sum."""
        self._follow(math.inf)
        period, (_, begins, ends, _) = self._table.period, np.array(self._seasons.schedule.steps).T
        last = len(self._periods) - 1
        # Over j, the sums of j**k times the share that survives j more periods.
        odds, series = (
            1 / np.expm1(self._periods[-1].loss),
            [-1 / np.expm1(-self._periods[-1].loss)],
        )
        for n in range(1, order + 1):
            series.append(odds * sum(math.comb(n, k) * series[k] for k in range(n)))

        def power(times: FloatArray, n: int, number: int) -> FloatArray:
            times = times + number * period
            terms = (
                math.comb(n, k) * times ** (n - k) * period**k * series[k] for k in range(n + 1)
            )
            return sum(terms) if number == last else times**n  # type: ignore[return-value]

        moment = 0.0
        for number, one in enumerate(self._periods):
            taken = self._own(one.taken) * math.exp(one.log_mass)
            if self._table.discrete_time:
                moment += taken @ power(ends, order, number)
                continue
            left = np.cumsum(np.append(taken, self._own(self._from(number + 1)))[::-1])[::-1]
            heights = left * order * power(np.append(begins, period), order - 1, number)
            fives = np.lib.stride_tricks.sliding_window_view(heights, 5)[::4]
            moment += fives @ _BOOLE @ (ends[3::4] - begins[::4])
        return float(moment / self._own(self._from(0)))

    def mean(self, reward: Reward = None) -> float:
        if self._exit is not None:
            return self.moment(1)
        gains: Any = rewards(self.chain, 1.0 if reward is None else reward)
        return float(sum(one.stay @ gains * scale for one, scale in self._scaled(0)))

    def variance(self, reward: Reward = None) -> float:
        _refuse(reward)
        return self.moment(2) - self.moment(1) ** 2

    def means_by_exit(self, reward: Reward = None) -> dict[Hashable, float]:
        _refuse(reward)
        return {n: self.given(n).mean() if p else math.nan for n, p in self.chances().items()}

    def _own(self, by_exit: FloatArray) -> Any:
        return by_exit.sum(axis=-1) if self._exit is None else by_exit[..., self._exit]

    def _log_mass(self, number: float) -> tuple[_Period, float]:
        """The period that stands for one, and the logarithm of the mass at its beginning."""
        self._follow(number)
        one = self._periods[int(min(number, len(self._periods) - 1))]
        later = max(number - len(self._periods) + 1, 0)
        return one, one.log_mass - (later and later * one.loss)

    def _scaled(self, first: float) -> list[tuple[_Period, float]]:
        """The periods from one on, each with its mass. The last has that of all after it too."""
        self._follow(math.inf)
        last, log_mass = self._log_mass(max(first, len(self._periods) - 1))
        early = self._periods[int(min(first, len(self._periods))) : -1]
        return [(one, math.exp(one.log_mass)) for one in early] + [
            (last, math.exp(log_mass) / -np.expm1(-last.loss))
        ]

    def _from(self, first: float) -> FloatArray:
        """What each exit takes from the beginning of a period on."""
        return sum(one.taken.sum(axis=0) * scale for one, scale in self._scaled(first))  # type: ignore[return-value]

    def _at(self, time: float, which: int) -> float:
        number, phase = divmod(time, self._table.period)
        one, log_mass = self._log_mass(number)
        law, before, after = one.law, np.zeros(one.taken.shape[1]), np.zeros(one.taken.shape[1])
        for step, taken in zip(self._seasons.schedule.steps, one.taken, strict=True):
            piece, begin, end, _ = step
            if begin < phase:
                law, part, _ = self._carry(law, Span(piece, begin, min(end, phase)))
                before += part
            if phase < end and self._exit is not None:
                after += self._carry(law, Span(piece, phase, end))[1] if begin < phase else taken
        mass = math.exp(log_mass)
        if which == FLUX:
            return mass * self._own(self._by_exit(law, self._table.at(phase)))
        if which == SURVIVAL:
            return (
                mass * law.sum()
                if self._exit is None
                else self._own(mass * after + self._from(number + 1))
            )
        assert which == ABSORBED
        last = self._periods[-1]
        *early, _ = self._periods[: int(min(number, len(self._periods) - 1)) + 1]
        gone = sum(math.exp(p.log_mass) * p.taken.sum(axis=0) for p in early) + mass * before
        if later := number - len(early):
            repeats = np.expm1(-later * last.loss) / np.expm1(-last.loss) if last.loss else later
            gone += math.exp(last.log_mass) * last.taken.sum(axis=0) * repeats
        return self._own(gone)

    def _by_exit(self, law: FloatArray, values: FloatArray) -> FloatArray:
        table = self._table
        flux = law[table.exit_sources] * values[table.jumps :]
        return np.bincount(table.exit_targets, flux, len(self.chain.exit_names)) * 1.0

    def _carry(self, law: FloatArray, step: Span) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The law after a step, what each exit took, and the time spent in each state."""
        law, stays, values = self._seasons.carry(law, step)
        return law, sum(map(self._by_exit, stays, values)), stays.sum(axis=0)  # type: ignore[return-value]

    def _follow(self, number: float) -> None:
        """Until that period is known."""
        steps = self._seasons.schedule.steps
        while self._next and len(self._periods) <= number:
            if len(self._periods) * len(steps) > _MOST_STEPS:
                raise ConvergenceError(
                    f"the law has not settled after {len(self._periods):,} periods, so later times "
                    "and means are out of reach. solve gives the decay rate."
                )
            (first, log_mass), taken = self._next[0], []
            law, stay = first, np.zeros(len(first))
            with np.errstate(all="ignore"), blas_threads(1):
                for step in steps:
                    law, by_exit, spent = self._carry(law, step)
                    taken.append(by_exit)
                    stay += spent
                gone, mass = np.sum(taken), law.sum()
                loss = float(-np.log1p(-gone) if gone < 0.5 else -np.log(mass))
                self._periods.append(_Period(first, log_mass, np.array(taken), stay, loss))
                ended = log_mass - loss < -750 or self._repeats(law / mass)
                self._next[:] = [] if ended else [(law / mass, log_mass - loss)]

    def _repeats(self, law: FloatArray) -> bool:
        if len(self._periods) < 2 or np.abs(law - self._periods[-1].law).sum() > _REPEATS:
            return False
        older, latest = (one.taken.sum(axis=0) for one in self._periods[-2:])
        rate, error = self._floquet
        loss = self._periods[-1].loss / self._table.period
        return (
            np.allclose(older, latest, _REPEATS, 0)
            and abs(loss - rate) <= (_REPEATS + 2 * error) * rate + SMALLEST
        )

    @cached_property
    def _floquet(self) -> tuple[float, float]:
        with collected_warnings():
            limit = FloquetSolver(Job("auto", _REPEATS / 4, {}), self.start)(self._seasons.schedule)
        return limit.decay_rate, min(limit.error, 100 * _REPEATS)


def _refuse(reward: Reward) -> None:
    if reward is not None:
        raise ModelError("for a periodic model, only mean_times takes reward=.")

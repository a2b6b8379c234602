"""Survival, the absorbed mass and its flux at any time, each accurate relative to itself.

Single ticks only add, but their number grows with the fastest rate. A projection serves many times
from one factorisation, and says where it cannot resolve a tail. Such a tail goes to whichever is
cheapest: more ticks, squaring a dense matrix, or many short implicit steps.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._base import Progress, collected_warnings
from .._base.types import FloatArray
from .._chain import Core, localised, reachable
from .._elimination import Plan
from .._machine import blas_threads, fits
from .._machine.vectors import narrowed
from .._solvers import auto, direct
from .._solvers.evolution import (
    ABSORBED,
    FLUX,
    SURVIVAL,
    ErlangSteps,
    Leaps,
    Projection,
    by_squaring,
)
from .._solvers.evolution.krylov import SPAN
from .._solvers.evolution.leaping import BASIS
from .ticking import ARRIVED, Ticking

RTOL = 1e-9  # Of an estimate that errs on the safe side.
DENSE = 2500  # States whose matrix may be squared.
_FEWEST_STEPS, _FEW_TICKS, _FIRST_STRIDE = 128, 500, 48
# Seconds on the machine of docs/benchmarks.md. Only their ratios matter.
_PER_JUMP, _PER_FLOP, _PER_SOLVED_NUMBER, _PER_CALL = 4e-10, 3e-11, 1.5e-9, 2e-5
_PROJECTION_SOLVES, _TOO_LONG = 60, 30.0


def squaring_seconds(size: int, ticks: float) -> float:
    """The cost of `by_squaring`."""
    products = 40 + math.log2(1 + min(ticks, 1e308))
    return products * (2 * size**3 * _PER_FLOP + _PER_CALL) if size <= DENSE else math.inf


class Curves:
    """The three curves for one chain and one start. Calls share their work."""

    def __init__(self, chain: Core, start: FloatArray) -> None:
        kept = np.flatnonzero(reachable(chain.rates, start > 0))
        self._chain, order = localised(chain.restrict(kept))
        self._start = start[kept if order is None else kept[order]]
        self._ticking = Ticking(self._chain, self._start)
        self._per_tick = _PER_JUMP * (self._chain.rates.nnz + len(kept) + 100)
        self._stride = _FIRST_STRIDE
        self._leaps: Leaps | None = None
        self._latest: dict[type, tuple[float, Any]] = {}

    def __call__(self, times: FloatArray, which: int) -> FloatArray:
        """One curve at these finite times."""
        if not self._chain.exits.any():
            return np.full(len(times), float(which == SURVIVAL))
        with np.errstate(all="ignore"), blas_threads(1), Progress("time", None) as self._progress:
            distinct, places = np.unique(times, return_inverse=True)
            values = np.full(len(distinct), np.nan)
            for route in (
                self._if_cheap,
                self._leapt,
                self._projected,
                self._one_by_one,
                self._squared,
            ):
                if (missing := np.isnan(values)).any():
                    values[missing] = route(distinct[missing], which)
        return np.clip(values, 0, math.inf if which == FLUX else 1)[places]

    @cached_property
    def _plan(self) -> Plan | None:
        return None if self._chain.discrete_time else auto.promising_plan(self._chain)

    def _lifetimes(self, weights: FloatArray) -> FloatArray:
        with collected_warnings() as doubts:
            times = narrowed(self._ticking.green.solve(weights, left=False))
        return np.full(len(times), np.nan) if doubts or self._ticking.green.trapped.any() else times

    def _ticks_cost(self, time: float) -> float:
        return self._ticking.needed(time) * self._per_tick

    def _squaring_cost(self, time: float) -> float:
        return squaring_seconds(len(self._start), self._ticking.pace * time)

    def _solves_cost(self, solves: float) -> float:
        if (plan := self._plan) is None:
            return math.inf
        return (solves + plan.solves_per_factor) * (plan.numbers * _PER_SOLVED_NUMBER + _PER_CALL)

    def _if_cheap(self, times: FloatArray, which: int) -> FloatArray:
        """Ticks, for the times that they reach sooner than anything else could."""
        values = np.full(len(times), np.nan)
        for k, time in enumerate(times.tolist()):
            if not self._is_cheap(time, times[k:]):
                break
            values[k] = self._ticking.at(time, which, self._progress)
        return values

    def _is_cheap(self, time: float, left: FloatArray) -> bool:
        if self._ticks_cost(time) <= 100 * _PER_CALL:
            return True
        if self._plan is None:
            return self._ticking.pace * time < _FEW_TICKS
        # They must spare a projection, so they have to go on to where the later ones begin.
        later = math.ceil(math.log(left[-1] / time, SPAN)) - 1
        spared = left[
            max(np.searchsorted(left, left[-1] / SPAN**later) - 1, 0) if later > 0 else -1
        ]
        cost = (
            self._ticks_cost(spared) + self._ticking.done * self._per_tick
        )  # Or it would creep on.
        return cost < min(self._squaring_cost(time), self._solves_cost(_PROJECTION_SOLVES)) / 2

    def _leapt(self, times: FloatArray, which: int) -> FloatArray:
        """Without a factorisation, by leaps that are made longer until they suffice."""
        values = np.full(len(times), np.nan)
        while self._plan is None:
            cost = self._stride * BASIS * self._per_tick
            if cost > min(self._ticks_cost(times[-1]), self._squaring_cost(times[-1]), _TOO_LONG):
                break
            own = self._ticking.jumper, self._chain.exits, self._start, self._stride
            self._leaps = leaps = self._leaps or Leaps(*own, self._lifetimes, self._progress)
            beyond = times > leaps.horizon
            values = leaps.at(np.minimum(times, leaps.horizon), which, RTOL)
            if beyond.any():
                values[beyond] *= self._in_the_end(leaps, times[beyond], which, values[-1])
            if not leaps.is_short:
                break
            self._stride, self._leaps = 4 * self._stride, None
            del leaps
        return values

    def _in_the_end(self, leaps: Leaps, times: FloatArray, which: int, last: float) -> FloatArray:
        """Survival beyond the horizon, over that at the horizon; NaN unless the law is the QSD."""
        limit = self._ticking.limit if which == SURVIVAL and last > 0 else None
        if limit is None or not leaps.arrives_at(limit.probabilities, ARRIVED):
            return np.full(len(times), np.nan)
        if self._chain.discrete_time:
            return np.exp(np.log1p(-limit.decay_rate) * (times - leaps.horizon))
        return np.exp(-limit.decay_rate * (times - leaps.horizon))

    def _projected(self, times: FloatArray, which: int) -> FloatArray:
        values = np.full(len(times), np.nan)
        if self._squaring_cost(times[-1]) < 10 * self._solves_cost(_PROJECTION_SOLVES):
            return values
        if self._plan is None:  # Only stiffness can have brought the times here.
            self._ticking.run(_TOO_LONG / self._per_tick, self._progress)
            stiff = self._ticking.needed(times[-1]) and not self._chain.discrete_time
            if not (stiff and auto.may_fit(self._chain)):
                return values
            plan = direct.plan_for(self._chain)
            if not fits(8 * plan.numbers):
                return values
            self._plan = plan
            if self._solves_cost(2 * _PROJECTION_SOLVES) > self._ticks_cost(times[-1]):
                self._plan = None
                return values
        done = 0
        while done < len(times):
            first = self._latest.get(Projection, (math.inf,))[0]
            first = first if first <= times[done] <= SPAN * first else float(times[done])
            served = slice(done, int(np.searchsorted(times, SPAN * first, side="right")))
            values[served] = self._kept(Projection, first).at(times[served], which, RTOL)
            done = served.stop
        return values

    def _one_by_one(self, times: FloatArray, which: int) -> FloatArray:
        return np.array([self._tail(time, which) for time in times.tolist()])

    def _tail(self, time: float, which: int) -> float:
        """NaN if squaring is the best way."""
        steps, squaring = _FEWEST_STEPS, self._squaring_cost(time)
        while (cost := self._solves_cost(3 * steps)) < min(self._ticks_cost(time), squaring / 10):
            rate = 2.0 ** math.ceil(math.log2(steps / time))
            if not math.isnan(value := self._kept(ErlangSteps, rate).at(time, which, RTOL)):
                return value
            steps *= 4
            self._ticking.run(cost / self._per_tick, self._progress)  # They may reach the QSD.
        if self._ticks_cost(time) > squaring:
            return math.nan
        return self._ticking.at(time, which, self._progress)

    def _squared(self, times: FloatArray, which: int) -> FloatArray:
        logs, laws, gone = by_squaring(self._chain, self._start, times)
        return (
            gone
            if which == ABSORBED
            else np.exp(logs) * (laws @ self._chain.exits if which == FLUX else 1)
        )

    def _kept(self, kind: Any, scale: float) -> Any:
        """The latest of each kind is kept, with its factorisation."""
        if self._latest.get(kind, (None,))[0] != scale:
            self._latest.pop(kind, None)
            self._latest[kind] = (
                scale,
                kind(self._chain, self._plan, self._start, scale, self._progress),
            )
        return self._latest[kind][1]

"""Survival, the absorbed mass and its flux at any time, each accurate relative to itself.

Single ticks only add, but their number grows with the fastest rate. A projection serves many times
from one factorisation, and says where it cannot resolve a tail. Such a tail goes to whichever is
cheapest: more ticks, squaring a dense matrix, or many short implicit steps.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._base import Progress
from .._base.types import FloatArray
from .._chain import Core, localised, reachable
from .._elimination import Plan
from .._machine import blas_threads, fits
from .._solvers import auto, direct
from .._solvers.evolution import ErlangSteps, Projection, by_squaring
from .._solvers.evolution.krylov import SPAN
from .ticking import ABSORBED, FLUX, SURVIVAL, Ticking

RTOL = 1e-9  # Of an estimate that errs on the safe side.
DENSE = 2500  # States whose matrix may be squared.
_FEWEST_STEPS = 128
# Seconds on the machine of docs/benchmarks.md. Only their ratios matter.
_PER_JUMP, _PER_FLOP, _PER_SOLVED_NUMBER, _PER_CALL = 3e-10, 3e-11, 1.5e-9, 2e-5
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
        self._latest: dict[type, tuple[float, Any]] = {}

    def __call__(self, times: FloatArray, which: int) -> FloatArray:
        """One curve at these finite times."""
        if not self._chain.exits.any():
            return np.full(len(times), float(which == SURVIVAL))
        with np.errstate(all="ignore"), blas_threads(1), Progress("time", None) as self._progress:
            distinct, places = np.unique(times, return_inverse=True)
            values = np.full(len(distinct), np.nan)
            for route in (self._if_cheap, self._projected, self._one_by_one, self._squared):
                if (missing := np.isnan(values)).any():
                    values[missing] = route(distinct[missing], which)
        return np.clip(values, 0, math.inf if which == FLUX else 1)[places]

    @cached_property
    def _plan(self) -> Plan | None:
        return None if self._chain.discrete_time else auto.promising_plan(self._chain)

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
            cost = self._ticks_cost(time)
            cost += bool(cost) * self._ticking.done * self._per_tick  # Or it would creep on.
            if (
                cost > 100 * _PER_CALL
                and cost > min(self._squaring_cost(time), self._solves_cost(_PROJECTION_SOLVES)) / 2
            ):
                break
            if self._plan is None and cost > _TOO_LONG:
                break
            values[k] = self._ticking.at(time, which, self._progress)
        return values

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

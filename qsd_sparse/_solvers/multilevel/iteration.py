"""Repeating the cycle, with Anderson acceleration, until it is shown to have converged.

Three things must hold at the end. The groups were chosen from an iterate near the final one, so
that none spans a bottleneck. A cycle hardly moves the iterate, allowing for how much further than
one step it was seen to travel. And no sweep on any level moves it either, since the stages of a
cycle can cancel each other at a wrong answer.

In many dimensions every state is near every other, and sweeps alone may converge for less than the
cycles would cost. They are blind to slow modes, so their answer must pass the same test.
"""

import math

import numpy as np

from ..._base import checks
from ..._base.types import Array
from ..._chain import Core
from ..._machine import fits, require
from ..._machine.vectors import is_wide, narrowed, product, quotient, total
from ..._machine.wide import WIDE, Number, div, like, mul, narrow
from ..anderson import Anderson
from ..result import Request, Result, rounding
from ..tilt import OutOfRange
from .cycle import MASS, RESOLVED, Cycle, distance
from .level import Level, palette_of, rate_bounds

_BOOST = 0.55
_LOOSEST = 1e-7  # A shorter run would not show how slowly the iterate settles.
_LEAST_REACH = 8  # The error is taken to be at least so many steps.
_NEAR = 4.0  # How far, in logarithms, the iterate may move from the one that chose the groups.
_PATIENCE = 60  # Cycles without progress before a change of plan.
_STALLED = (
    "Its cycles stopped making progress, as they do when parts of the chain decay at nearly the "
    "same rate. Use method='direct' if it fits in memory."
)


def solve(chain: Core, request: Request, *, max_iterations: int = 2000) -> Result:
    """The QSD of an irreducible chain."""
    limit = checks.count("max_iterations", max_iterations)
    words, palette = 2 if request.wide else 1, palette_of(chain)
    jumps = chain.rates.nnz
    needed = jumps * (11 if len(palette) else 18) + len(chain) * (100 + 50 * words)
    roomy = fits(needed + jumps * (4 if len(palette) else 24))  # The most that strips take.
    require(
        needed,
        f"The multilevel method on {len(chain):,} states",
        "Use a smaller model, simulate, or qsd_sparse.distributed on several machines.",
    )
    level = Level.of(chain, palette)
    with np.errstate(all="ignore"):
        if not request.wide:
            cycle = Cycle(level, np.dtype(float), try_strips=roomy)
            try:
                return _Iteration(cycle, request).run(limit)
            except OutOfRange:
                del cycle
        return _Iteration(Cycle(level, np.dtype(WIDE)), request).run(limit)


class _Iteration:
    def __init__(self, cycle: Cycle, request: Request) -> None:
        self._cycle, self._request = cycle, request
        self._x, self._history = self._cycle.x, list[float]()
        self._decay: Number = 0.0
        self._leaving = np.flatnonzero(cycle.level.exits)
        guess = request.guess
        if guess is not None and len(guess) == len(self._x) and np.count_nonzero(guess) > 1:
            self._x[:] = product(np.maximum(guess, guess[guess > 0].min()), like(MASS, self._x[0]))
            self._decay = self._flux()
        else:
            self._x.fill(like(MASS / len(self._x), self._x[0]))
            self._cycle.smooth(0.0, 10)

    def run(self, limit: int) -> Result:
        """Converge boldly, and if that fails, without enlarging the corrections."""
        error = self._sweep_alone(limit) if self._cycle.sweeps_may_suffice else math.inf
        for boost in (_BOOST, 0.0):
            if not error <= max(self._request.rtol, 1e-11) and len(self._history) < limit:
                error = self._converge(boost, limit)
        return self._result(error, exhausted=len(self._history) >= limit)

    def _sweep_alone(self, limit: int) -> float:
        """Sweep for as long as that gains fast, and return the estimated error."""
        x, steps = self._x, self._history
        mixer, before = _Mixer(len(x)), np.empty_like(x)
        target = max(min(self._request.rtol, _LOOSEST) / (2 * _LEAST_REACH), rounding(len(x)) / 20)
        while True:
            before[:] = x
            self._cycle.smooth(self._decay, 10, backward=False, alternate=False)
            self._decay = self._flux()
            if self._record(before) <= target:
                break
            slow = len(steps) > 5 and not steps[-1] < steps[-6] / 10
            if slow or not steps[-1] < 10 or len(steps) >= limit:
                return math.inf
            if steps[-1] < 3:
                mixer.mix(before, x)
        del mixer  # The groups need its memory.
        before[:] = x
        moves = self._check()
        return max(moves, _LEAST_REACH * max(steps[-1], distance(before, x)))

    def _check(self) -> float:
        """The most that any stage of a plain cycle moves its iterate, with that cycle's error."""
        moves: list[float] = []
        self._decay = self._cycle.run(self._decay, 0.0, moves)
        return max(moves) + self._cycle.error + rounding(len(self._x))

    def _converge(self, boost: float, limit: int) -> float:
        """Cycle until converged or stalled, and return the estimated error."""
        x, rtol, floor = self._x, min(self._request.rtol, _LOOSEST), rounding(len(self._x)) / 20
        mixer, before = _Mixer(len(x)), np.empty_like(x)
        self._cycle.regroup()
        mark, mark_step = x.copy(), math.inf  # An earlier iterate, and the step that followed it.
        travelled, least, waited = 0.0, math.inf, 0  # From the grouping to the mark; for stalls.
        while True:
            before[:] = x
            self._decay = self._cycle.run(self._decay, boost)
            step = self._record(before)
            least, waited = (step, 0) if step < least / 2 else (least, waited + 1)
            patience = 8 if least < 1e3 * floor else _PATIENCE if least < 1 else 5 * _PATIENCE
            stalled = waited > patience or len(self._history) >= limit
            closing = step <= max(rtol / _LEAST_REACH, floor)
            milestone = (
                step < 0.5 if mark_step == math.inf else mark_step > 1e-4 > step > 100 * rtol
            )
            if milestone or closing or stalled:
                since_mark = distance(mark, x)
                if travelled + since_mark > _NEAR and not stalled:
                    self._cycle.regroup()
                    mixer.forget()
                    mark[:], mark_step, travelled = x, math.inf, 0.0
                    continue
                reach = max(2 * since_mark / mark_step, _LEAST_REACH)
                if stalled and (step > 1e3 * floor or travelled + since_mark > _NEAR):
                    return math.inf  # It may be stuck on a mode that hardly moves.
                if stalled or step <= max(rtol / reach, floor):
                    return max(reach * step + self._cycle.error + 20 * floor, self._check())
                if milestone:
                    mark[:], mark_step, travelled = before, max(step, floor), travelled + since_mark
            if step < 3:
                mixer.mix(before, x)

    def _record(self, before: Array) -> float:
        """Restore the iterate's mass, and note how far it has moved."""
        x = self._x
        mass = total(x)
        if not is_wide(x) and not (0 < mass < math.inf and narrow(self._decay) > 1e-280):
            raise OutOfRange
        product(x, div(MASS, mass), out=x)
        self._history.append(distance(before, x))
        self._request.progress.report(f"cycle {len(self._history)}, step {self._history[-1]:.1e}")
        return self._history[-1]

    def _flux(self) -> Number:
        exits, leaving = self._cycle.level.exits, self._leaving
        return div(total(product(self._x[leaving], exits[leaving])), total(self._x))

    def _result(self, error: float, exhausted: bool) -> Result:
        x, decay = self._x, self._flux()
        trouble = "It stopped at max_iterations. Raise that." if exhausted else _STALLED
        if is_wide(x) and self._cycle.clipped:
            error = math.inf
            trouble = "Its coarse rates are beyond the range of a float. Use method='direct'."
        # The floor feeds whatever lies beyond it, which matters if that can live long enough.
        if (
            not is_wide(x)
            and (x.min() < RESOLVED or self._cycle.clipped)
            and decay < 1e-130 * self._cycle.level.totals.max()
        ):
            raise OutOfRange
        bounds = rate_bounds(self._cycle.level, x)
        vector = quotient(x, total(x))
        if not is_wide(vector):
            vector[vector < 1e-305] = 0
        spread = 1 + min(error, 1e100)
        low, high = div(decay, spread), mul(decay, spread)
        return Result(
            method="multilevel",
            vector=vector,
            decay_rate=decay,
            low=low,
            high=high,
            error=error,
            history=self._history,
            trouble=trouble,
            proven=bounds,
        )


class _Mixer:
    """Anderson acceleration for either number type. Wide ones go as ratios to an early iterate."""

    def __init__(self, size: int) -> None:
        self._anderson = Anderson(size, depth=8 if size < 4_000_000 else 5)
        self._reference: Array | None = None

    def forget(self) -> None:
        self._anderson.forget()

    def mix(self, before: Array, x: Array) -> None:
        if not is_wide(x):
            self._anderson.mix(before, x, RESOLVED)
            return
        if self._reference is None or distance(self._reference, x) > 100:
            self._reference = x.copy()
            self._anderson.forget()
        old, new = (narrowed(quotient(vector, self._reference)) for vector in (before, x))
        self._anderson.mix(old, new)
        product(self._reference, new, out=x)

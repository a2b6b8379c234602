"""Chains without bounds.

Little mass at the edge proves nothing: a walk cut off at 500 holds 1e-76 there, and its decay rate
is still wrong in the fourth digit. The only test is to move the edge and solve again.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._base import Progress, checks, evaluate_scalar
from .._base.types import Absorbing, Bounds, Function, Jumps, State
from .._chain import Chain, JumpModel, Lattice, chain_of
from .._chain.jumps import UNBOUNDED, rows
from .._chain.lattice import from_jumps
from .model import Model
from .refinement import Answer, Question, Reading, Refinement, settle

_MOST_STATES = 2_000_000
_MOST_IF_SLOW = 100_000  # Slow settling comes with crowded eigenvalues, which are costly to solve.
_FURTHEST_EXIT = 2**16  # From the start; the search for a way out ends there.
Values = TypeVar("Values", bound=ArrayLike)


class Unbounded(Model):
    """A lattice chain with open ends, which is cut off further and further out as needed.

    The arguments are those of `Chain.from_jumps`. An end of `bounds` may be None, and by default
    every coordinate runs from 0 upwards. `solve` and `survival` take this in place of a chain.
    """

    _by_hand = "Cut it off with its method truncate, or let its method settle choose where."

    def __init__(
        self,
        jumps: Jumps,
        bounds: Bounds | None = None,
        *,
        start: State,
        inside: Function | None = None,
        absorbing: Absorbing = None,
    ) -> None:
        self._model = JumpModel.open_ended(jumps, bounds, start, inside, absorbing)
        self.start = start
        self._model.live_point(start)

    def truncate(self, reach: int) -> Chain:
        """The chain with each open end so far from the start."""
        return _truncated(self._model, self.start, checks.count("reach", reach))

    def settle(
        self,
        quantity: Callable[[Chain], Values],
        *,
        rtol: float = 1e-10,
        max_states: int = _MOST_STATES,
    ) -> Values:
        """A number or array computed from ever larger truncations, once it stops changing."""
        growth = self._refinement(rtol, {"max_states": max_states})

        def question(chain: Chain) -> Reading[Values]:
            answer = quantity(chain)
            return Reading(answer=answer, values=answer)

        return settle(growth, question, Progress())

    def _refinement(self, rtol: float | None, options: dict[str, Any]) -> Refinement:
        most = checks.count("max_states", options.pop("max_states", _MOST_STATES))
        return _Growth(self._model, self.start, 1e-10 if rtol is None else rtol, most)


def _truncated(model: JumpModel, start: State, reach: int) -> Chain:
    point = model.live_point(start)
    low = np.where(model.low == -UNBOUNDED, point - reach, model.low)
    high = np.where(model.high == UNBOUNDED, point + reach, model.high)
    return chain_of(from_jumps(model.within(low, high, cut_off=True), start))


class _Growth(Refinement):
    """Doubles the distance of the cut-off until the answer has held twice."""

    def __init__(self, model: JumpModel, start: State, rtol: float, most: int) -> None:
        self._model, self.start, self._point = model, start, model.live_point(start)
        self.rtol, self.chain_rtol, self._most = rtol, rtol / 4, most
        self._reach = 4 + int(np.abs(self._point).max()) // 8 / 2
        self._sizes, self._changes = [0], [math.inf] * 3
        self._latest: Reading[Any] | None = None

    def chain(self) -> Chain:
        self._reach *= 2
        chain = _truncated(self._model, self.start, int(self._reach))
        self._sizes.append(len(chain))
        return chain

    def skip(self) -> bool:
        before, size = self._sizes[-2:]
        return self._reach <= _FURTHEST_EXIT and before != size <= self._most // 8

    def judge(self, reading: Reading[Answer], question: Question[Answer]) -> bool:
        earlier, self._latest, self.log_scale = self._latest, reading, reading.log_scale
        self._changes.append(math.inf if earlier is None else change_between(earlier, reading))
        before, size = self._sizes[-2:]
        self._judged, self.error = size, max(self._changes[-2:])
        if self.error <= self.rtol:
            return True
        self.error, doublings = _outlook(self._changes, self.rtol)
        growth = size / (before or size)
        needed = size * growth**doublings if doublings else 0
        return size * max(growth, 2) > self._most or needed > min(self._most, _MOST_IF_SLOW)

    def conclude(self, question: Question[Answer], complaints: list[str]) -> list[str]:
        if not self.error <= self.rtol:
            complaints.append(
                f"The answer has not settled as the truncation grows: on {self._judged:,} states "
                f"it may be off by {self.error:.1e}, not rtol={self.rtol:g}. The process may have "
                "no QSD, or one that is approached slowly. Ask for a larger rtol, or raise "
                "max_states=."
            )
        elif (far := self._outward_drift()) is not None:
            complaints.append(
                f"The process drifts outwards again at {far:,}, beyond the last truncation, so it "
                "may have a second well or no QSD. Start nearer there."
            )
        self.error += self._latest.error if self._latest else 0
        return complaints

    def _outward_drift(self) -> int | None:
        """In one dimension, a far state at which the mean step leads further out."""
        model = self._model
        if model.dimensions > 1:
            return None
        offsets = (self._reach * 2 ** (np.arange(1, 120) / 4)).astype(np.int64)
        points = self._point + np.concatenate([offsets, -offsets])[:, None]
        points = rows(points, model.live(points))
        drift = sum(
            j.step[0] * evaluate_scalar(j.rate, points, j.name, on_error=np.nan)
            for j in model.jumps
        )
        outward = np.flatnonzero(drift * (points - self._point)[:, 0] > 0)
        return int(points[outward[0], 0]) if len(outward) else None


def _outlook(changes: list[float], rtol: float) -> tuple[float, float]:
    """The error left, and the doublings still needed if the changes shrink steadily (else 0)."""
    oldest, older, latest = changes[-3:]
    shrink = older / latest if latest else math.inf
    error = 2 * latest / min(shrink - 1, 1) if 1 < shrink < math.inf else math.inf
    steady = latest < 1e-3 and 1.5 < shrink < 20 and abs(oldest / older / shrink - 1) < 0.2
    return error, math.log(latest / rtol) / math.log(shrink) if steady else 0


def change_between(old: Reading[Answer], new: Reading[Answer]) -> float:
    """The most that a value changed relative to itself, or the law in the 1-norm."""
    a, b = np.asarray(old.values, dtype=np.float64), np.asarray(new.values, dtype=np.float64)
    with np.errstate(all="ignore"):
        change = float(np.where(a == b, 0, np.abs(a / b - 1)).max(initial=0))
    if old.law is not None and new.law is not None:
        difference = new.law.probabilities.copy()
        difference[Lattice(new.law.states).find_sorted(old.law.states)] -= old.law.probabilities
        change = max(change, float(np.abs(difference).sum()))
    return max(change, math.expm1(min(abs(new.log_scale - old.log_scale), 700)))

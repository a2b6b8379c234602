"""Approaching periodic rates by ever shorter stretches of constant ones.

Each step is two stretches, whose rates mix those at the step's two Gauss points. That is a Magnus
method of fourth order without commutators, so each stretch is again an absorbing chain.
"""

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base import Progress
from ..._base.types import FloatArray, Start
from ..._chain import Chain
from ..refinement import Answer, Approach, Question, Reading, Refinement, relative_change
from .timetable import Timetable

_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_MIX = 0.5 + np.array([1, -1]) * math.sqrt(3) / 3
_FIRST_STEPS, _MOST_STEPS, _MOST_IF_ROUGH = 8, 8192, 512  # In a period.
ORDER_RATIO, _REGULAR = 16, 0.15  # How changes shrink at fourth order, and to what part of that.
_AT_ONCE = 10**6  # Values in the steps of one span, at most.
RTOL = 1e-8


class Span(NamedTuple):
    """Some equal steps in a row, within one piece."""

    piece: int
    begin: float
    end: float
    steps: int = 1


class Schedule:
    """A period in steps. Each piece has a multiple of four, except in discrete time."""

    def __init__(self, timetable: Timetable, level: int) -> None:
        self.timetable, self.steps, self.spans = timetable, list[Span](), list[Span]()
        for piece, (begin, end) in enumerate(timetable.pieces):
            count = 4 * math.ceil((end - begin) / timetable.period * _FIRST_STEPS / 4) << level
            ends = np.linspace(begin, end, 2 if timetable.discrete_time else count + 1).tolist()
            self.steps += [Span(piece, *pair) for pair in itertools.pairwise(ends)]
            most = min(max(_AT_ONCE // (len(timetable.sources) + 1), 1), max(count // 4, 4))
            for first in range(0, len(ends) - 1, most):
                last = min(first + most, len(ends) - 1)
                self.spans.append(Span(piece, ends[first], ends[last], last - first))

    def stretches(self, span: Span) -> FloatArray:
        """A row of values for each of the equal stretches of a span, in which rates are held."""
        piece, begin, end, count = span
        if self.timetable.is_constant(piece):
            return self.timetable.blend(piece, np.full((1, 1), begin), np.ones((1, 1)))
        times = begin + (end - begin) / count * (np.arange(count)[:, None] + _GAUSS)
        return self.timetable.blend(piece, times, np.array([_MIX, _MIX[::-1]]))


class Slicing(Refinement):
    """Halves the steps until the answer has settled."""

    def __init__(self, timetable: Timetable, approach: Approach) -> None:
        self._timetable, self._approach, self.rtol = timetable, approach, approach.rtol or RTOL
        self.chain_rtol = max(self.rtol / 30, 1e-12)
        self._readings: list[Reading[Any]] = []
        self._extrapolated: list[Reading[Any]] = []
        self._changes, self._is_regular = [math.inf], False

    def ask(self, question: Question[Answer], progress: Progress) -> Reading[Answer]:
        level = len(self._readings)
        self._schedule = self._approach.stage(
            (self._timetable, level), partial(Schedule, self._timetable, level)
        )
        progress.report(
            f"{len(self._schedule.steps):,} steps a period, error so far {self.error:.1e}"
        )
        return question(self._schedule)

    def sample(self) -> Chain:
        return self._timetable.first

    def weights(self, stage: Schedule, start: Start) -> FloatArray:
        return super().weights(stage.timetable.first, start)

    def limit(self, last: Reading[Answer]) -> Reading[Answer]:
        return self._extrapolated[-1] if self._is_regular else last

    def skip(self) -> bool:
        return False

    def judge(self, reading: Reading[Answer], question: Question[Answer]) -> bool:
        if self._timetable.discrete_time:
            self._readings, self.error = [reading], reading.error
            return True
        earlier, self._readings = self._readings[-1:], [*self._readings, reading]
        if not earlier:
            return False
        self._changes.append(latest := _change(earlier[0], reading))
        older, steps = self._changes[-2], len(self._schedule.steps)
        ratio = older / latest if latest and older < math.inf else 0
        self._extrapolated = [*self._extrapolated[-1:], _beyond(earlier[0], reading)]
        self._is_regular = self._timetable.smooth and abs(ratio / ORDER_RATIO - 1) < _REGULAR
        if self._is_regular:  # The next term falls four times as fast. Allow for a slower one.
            self.error = _change(*self._extrapolated) / ORDER_RATIO
        elif self._timetable.smooth:
            self.error = latest * (1.5 / (min(ratio, ORDER_RATIO) - 1) if ratio > 1.5 else 3)
        else:  # A jump between the breaks makes the changes erratic.
            self.error = max(older, latest) if steps > 8 * _FIRST_STEPS else math.inf
        self.error += reading.error
        return (
            self.error <= self.rtol
            or steps >= (_MOST_STEPS if self._timetable.smooth else _MOST_IF_ROUGH)
            or latest < reading.error < self.error < 4 * reading.error
        )

    def conclude(self, question: Question[Answer], complaints: list[str]) -> list[str]:
        if self.error <= self.rtol:
            return complaints
        advice = "Ask for a larger rtol" + ", or list in breaks= where the rates jump or bend" * (
            not self._timetable.smooth
        )
        return [
            *complaints,
            f"With {len(self._schedule.steps):,} steps in a period the answer may be off by "
            f"{self.error:.1e}, not rtol={self.rtol:g}. {advice}.",
        ]


def _beyond(old: Reading[Answer], new: Reading[Answer]) -> Reading[Answer]:
    """Richardson's extrapolation. A periodic solution extrapolates its own law."""
    with np.errstate(all="ignore"):
        limit = new.carried_to(new.logs() + (new.logs() - old.logs()) / (ORDER_RATIO - 1))
    if new.beyond is None:
        return limit
    law = new.beyond(old.answer, 1 / (ORDER_RATIO - 1))
    return replace(limit, answer=law, law=law)


def _change(old: Reading[Answer], new: Reading[Answer]) -> float:
    if old.law is None or new.law is None:
        return relative_change(old, new)
    return max(
        relative_change(old, new), np.abs(old.law.probabilities - new.law.probabilities).sum()
    )

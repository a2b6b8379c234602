"""Carrying a law through the stretches of a period."""

import math
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ..._base import Progress
from ..._base.types import Array, FloatArray
from ..._chain import Core, core_of
from ..._elimination import Plan
from ..._machine import fits
from ..._machine.vectors import is_wide, plus
from ..._processes import Schedule, Span, Timetable
from .. import auto
from .ticks import Incoming
from .uniformisation import Jumper

_STAGES, _RATE = 5, 4.0
_FINE_ENOUGH = 200  # Stretches in a period that implicit steps are expected to need.


def _damping_weights() -> FloatArray:
    """exp(-z) as a sum of powers of 1 / (1 + z / 4): to fourth order, and zero at infinity."""
    powers = range(1, _STAGES + 1)
    rising = [[math.perm(k + n - 1, n) / _RATE**n for k in powers] for n in range(_STAGES)]
    return np.linalg.solve(rising, np.ones(_STAGES))


class Carried(NamedTuple):
    """What became of a law in a span."""

    law: Array
    integrals: Array  # A row for each stretch.
    values: FloatArray  # Likewise.


class _Implicit:
    """Stiff stretches. Their error is of the same order as that of holding the rates."""

    def __init__(self, plan: Plan, rates: FloatArray, exits: list[FloatArray]) -> None:
        self._plan, self._stretches, self._shift = (
            plan,
            list(zip(rates, exits, strict=True)),
            math.nan,
        )

    def advance(self, law: Array, time: float, growth: float) -> tuple[Array, Array]:
        """Like `Jumper.advance`."""
        rate, weights, integrals = _RATE / time, _damping_weights(), []
        if not abs((shift := max(rate - growth, rate / 2)) - self._shift) <= 1e-14 * rate:
            self._shift = shift
            self._factors = [
                self._plan.factor(r, e + shift, Progress()) for r, e in self._stretches
            ]
        weights = np.array([weights, np.cumsum(weights[::-1])[::-1] / rate])
        weights *= math.exp((shift - rate + growth) * time)
        for factor in self._factors:
            powers = [law]
            for _ in range(_STAGES):
                powers.append(factor.left(powers[-1] * rate))
            law, integral = np.maximum(weights @ powers[1:], 0)
            integrals.append(integral)
        return law, np.array(integrals)


class Seasons:
    """A schedule's stretches, made ready to carry a law."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.timetable = schedule, schedule.timetable
        self._incoming = Incoming.of(self.timetable.pattern)
        self._kept: dict[Span, tuple[FloatArray, Jumper | _Implicit]] = {}
        self._bytes = 24 * len(self.timetable.sources) + (
            8 * self._plan.numbers if self._plan else 0
        )
        self._keeps = fits(8 * len(schedule.steps) * self._bytes)

    @cached_property
    def _plan(self) -> Plan | None:
        """One for implicit steps, if ticks would be too many."""
        table = self.timetable
        ticks = sum((b - a) * table.totals(table.at((a + b) / 2)).max() for a, b in table.pieces)
        if table.discrete_time or ticks < 100 * _FINE_ENOUGH:
            return None
        plan = auto.promising_plan(
            Core.of(table.pattern, table.first.exits, core_of(table.first).states)
        )
        work = plan and 20 * _FINE_ENOUGH * _STAGES * plan.numbers
        return plan if work and work < ticks * len(table.sources) else None

    def carry(self, law: Array, span: Span, growth: float = 0.0) -> Carried:
        """Through a span, in which the law also grows at this rate."""
        table, length, key = self.timetable, span.end - span.begin, span
        if table.is_constant(span.piece):
            if self._plan and span.steps > 1:  # Only short implicit steps are accurate.
                return self._step_by_step(law, span, growth)
            key = Span(span.piece, 0.0, round(length / table.period, 12))
        ready = self._kept.get(key) if not (self._plan and is_wide(law)) else None
        if ready is None:
            ready = (values := self.schedule.stretches(span)), self._stepper(values, is_wide(law))
            if self._keeps and len(self._kept) < len(self.schedule.steps):
                self._kept[key] = ready
        values, stepper = ready
        return Carried(*stepper.advance(law, length / len(values), growth), values)

    def until(self, law: Array, phase: float) -> Array:
        """What is left of a law at a time within the period."""
        for span in self.schedule.spans:
            if span.begin < phase:
                law = self.carry(law, span._replace(end=min(span.end, phase))).law
        return law

    def _step_by_step(self, law: Array, span: Span, growth: float) -> Carried:
        step, integrals = Span(span.piece, 0.0, (span.end - span.begin) / span.steps), []
        for _ in range(span.steps):
            law, integral, values = self.carry(law, step, growth)
            integrals.append(integral[0])
        return Carried(law, reduce(plus, integrals)[None], values)

    def _stepper(self, values: FloatArray, wide: bool) -> Jumper | _Implicit:
        table: Timetable = self.timetable
        if self._plan and not wide:
            return _Implicit(self._plan, values[:, : table.jumps], [*map(table.exits, values)])
        return Jumper(
            self._incoming, values, np.empty(0), table.totals(values), table.discrete_time
        )

"""Carrying a law through the stretches of a period."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._base import Progress
from ..._base.types import Array, FloatArray
from ..._chain import Core, core_of
from ..._elimination import Plan
from ..._machine import fits
from ..._machine.vectors import is_wide
from ..._processes import Schedule, Timetable
from ..._processes.periodic.slicing import Stretch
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


class _Implicit:
    """A stiff stretch. Its error is of the same order as that of holding the rates."""

    def __init__(self, plan: Plan, rates: FloatArray, exits: FloatArray) -> None:
        self._plan, self._rates, self._exits, self._shift = plan, rates, exits, math.nan

    def advance(self, law: Array, time: float, growth: float) -> tuple[Array, Array]:
        """Like `Jumper.advance`."""
        rate = _RATE / time
        if not abs((shift := max(rate - growth, rate / 2)) - self._shift) <= 1e-14 * rate:
            self._shift = shift
            self._factor = self._plan.factor(self._rates, self._exits + shift, Progress())
        powers, weights = [law], _damping_weights()
        for _ in range(_STAGES):
            powers.append(self._factor.left(powers[-1] * rate))
        sums = np.array([weights, np.cumsum(weights[::-1])[::-1] / rate]) @ powers[1:]
        end, integral = np.maximum(sums, 0) * math.exp((shift - rate + growth) * time)
        return end, integral


class Seasons:
    """A schedule's stretches, made ready to carry a law."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.timetable = schedule, schedule.timetable
        self._incoming = Incoming.of(self.timetable.pattern)
        self._kept: dict[tuple[int, float, float], list[tuple[Stretch, Jumper | _Implicit]]] = {}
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

    def carry(
        self, law: Array, step: tuple[int, float, float], growth: float = 0.0
    ) -> Iterator[tuple[Array, Array, FloatArray]]:
        """For each stretch of a step: the law at its end, the law's integral, and the rates."""
        table, (piece, begin, end) = self.timetable, step
        key = (
            (piece, 0.0, round((end - begin) / table.period, 12))
            if table.is_constant(piece)
            else step
        )
        ready = self._kept.get(key) if not (self._plan and is_wide(law)) else None
        if ready is None:
            ready = [
                (s, self._stepper(s.values, is_wide(law))) for s in self.schedule.stretches(*step)
            ]
            if self._keeps and len(self._kept) < len(self.schedule.steps):
                self._kept[key] = ready
        for stretch, stepper in ready:
            law, integral = stepper.advance(law, stretch.length, growth)
            yield law, integral, stretch.values

    def until(self, law: Array, phase: float) -> Array:
        """What is left of a law at a time within the period."""
        for piece, begin, end in self.schedule.steps:
            if begin < phase:
                *_, (law, _, _) = self.carry(law, (piece, begin, min(end, phase)))
        return law

    def _stepper(self, values: FloatArray, wide: bool) -> Jumper | _Implicit:
        table: Timetable = self.timetable
        rates, exits = values[: table.jumps], table.exits(values)
        if self._plan and not wide:
            return _Implicit(self._plan, rates, exits)
        return Jumper(self._incoming, rates, exits, table.totals(values), table.discrete_time)

"""Solving a model whose rates repeat in time."""

from functools import partial

import numpy as np

from .._base import ModelError, Progress, collected_warnings, warn
from .._base.types import Array, Start
from .._chain import Chain, classes_of, core_of, start_distribution
from .._machine.vectors import narrowed, plus, product, quotient, total, widened
from .._machine.wide import log, narrow
from .._processes import Schedule, Timetable
from .._processes.periodic.slicing import ORDER_RATIO
from .._results import Findings, PeriodicSolution, findings_of
from .._solvers import CERTIFIED
from .._solvers.evolution.seasons import Seasons
from .._solvers.floquet import Limit, floquet
from .chains import Job, solve_chain

_UNDERFLOWS = -500.0  # The logarithm of a decay rate whose tails floats may not hold.


class FloquetSolver:
    """Solves one schedule after another, each from the last one's answer."""

    def __init__(self, job: Job, start: Start) -> None:
        if job.method not in CERTIFIED:
            raise ValueError(
                f"method {job.method!r} needs rates that do not change. A periodic model takes "
                f"{', '.join(map(repr, CERTIFIED))}, and simulate checks it."
            )
        self._job, self._start = job, start
        self._table: Timetable | None = None
        self._limits: list[Limit] = []  # Those of the last two schedules.

    def __call__(self, schedule: Schedule) -> PeriodicSolution:
        """The solution at phase 0."""
        table, seasons = schedule.timetable, Seasons(schedule)
        self._limits, self._table = self._limits if table is self._table else [], table
        guess = _foreseen(self._limits) if self._limits else self._guess(schedule)
        limit = floquet(seasons, guess, self._static, self._job.rtol)
        self._limits, rate = [*self._limits[-1:], limit], float(narrow(limit.decay))
        findings = Findings(
            method="floquet",
            vector=limit.law,
            decay_rate=rate,
            log_decay_rate=log(limit.decay),
            bounds=(rate / (1 + limit.error), rate * (1 + limit.error)),
            error=limit.error,
            history=np.array(limit.history),
            seconds=0.0,
        )
        return PeriodicSolution(
            table.first, findings, table.period, partial(_law_at, schedule, limit.law)
        )

    def _guess(self, schedule: Schedule) -> Limit:
        table = schedule.timetable
        values = sum(
            (span.end - span.begin) * schedule.stretches(span).mean(axis=0)
            for span in schedule.spans
        )
        mean = table.chain(values / table.period)  # type: ignore[arg-type]
        guess = self._static(mean, quiet=False)
        if classes_of(core_of(mean)):  # The seasons may favour another class than the mean does.
            mixed = plus(guess.law, 1e-3 * start_distribution(core_of(mean), self._start))
            guess = guess._replace(law=quotient(mixed, total(mixed)))
        return guess

    def _static(self, chain: Chain, quiet: bool = True) -> Limit:
        with collected_warnings() as messages:
            solution = solve_chain(
                chain, self._job._replace(rtol=self._job.rtol / 4), self._start, Progress()
            )
            findings = findings_of(solution)
            rare = solution.log_decay_rate < _UNDERFLOWS
            law = widened(findings.full_vector()) if rare else narrowed(findings.vector)
        for message in [] if quiet else messages:
            if "not rtol=" not in message:  # That counts in the error.
                warn(message)
        decay = total(product(law, chain.exits)) if rare else solution.decay_rate
        return Limit(law, decay, solution.error)


def _foreseen(limits: list[Limit]) -> Limit:
    """With steps half as long again, the law changes by a sixteenth of its last change."""
    older, latest = limits[0], limits[-1]
    with np.errstate(all="ignore"):
        changes = narrowed(quotient(widened(latest.law), widened(older.law)))
        factors = np.clip(np.nan_to_num(changes, nan=1), 0.5, 2) ** (1 / ORDER_RATIO)
        law = product(latest.law, factors)
        return latest._replace(law=quotient(law, total(law)))


def _law_at(schedule: Schedule, law: Array, phase: float) -> tuple[Chain, Array]:
    table = schedule.timetable
    if table.discrete_time and phase % 1:
        raise ModelError(f"in discrete time a phase is a whole number of steps, not {phase}.")
    with np.errstate(all="ignore"):
        law = Seasons(schedule).until(law, phase)
        return table.chain(table.at(phase)), quotient(law, total(law))

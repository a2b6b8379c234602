"""Carrying a large chain's law through time, by the cheapest kind of step that is accurate.

Explicit steps only add, but their number grows with the fastest rate. Implicit ones can be long,
but leave errors, which are carried along as a vector: a trace of probability in a long-lived state
can outlast all the rest. Once the law is the QSD, what remains is an exponential.
"""

import contextlib
import math

import numpy as np

from .._base import NeverAbsorbedError, Progress, collected_warnings, warn
from .._base.types import FloatArray
from .._chain import Core, chain_of
from .._elimination import Plan
from .._results import Solution
from .._solve import solve
from .._solvers import auto
from .._solvers.evolution import ImplicitStep, Jumper

_TICKS = 200  # In one explicit step.
_PATIENCE = 2e9  # Stored rates to pass over before trying implicit steps.


def by_marching(
    chain: Core, law: FloatArray, times: FloatArray, budget: float, progress: Progress
) -> tuple[FloatArray, FloatArray] | None:
    """Log survival and the conditioned laws, or None after passing over `budget` stored rates."""
    march = _March(chain, law, times.max(initial=0), budget == math.inf, progress)
    logs, laws = np.empty(len(times)), np.empty((len(times), len(law)))
    worst = 0.0
    for index in np.argsort(times):
        while march.now < times[index] and march.log_mass > -math.inf:
            if march.now * march.work_rate > budget and not march.has_arrived():
                return None
            march.step_towards(times[index])
            progress.report(f"time {march.now:.3g}")
        logs[index], laws[index] = march.log_mass, march.law
        worst = max(worst, march.errors.sum())
    if worst > 1e-8:
        warn(
            f"This chain is large and stiff, and the later times may be off by {worst:.0e} of "
            "themselves."
        )
    return logs, laws


class _March:
    """The conditioned law at the time `now`, with the error of each of its entries."""

    def __init__(
        self, chain: Core, law: FloatArray, horizon: float, implicit: bool, progress: Progress
    ) -> None:
        self.law, self.errors = law, np.zeros(len(law))
        self.now = self.log_mass = 0.0
        self._chain, self._progress, self._stepper = chain, progress, Jumper.of(chain)
        self._longest = _TICKS / self._stepper.pace
        self.work_rate = (chain.rates.nnz + 5000) * self._stepper.pace
        far = horizon > 5 * self._longest
        self._limit, self._arrived = limit_from(chain, law) if far else None, False
        implicit = implicit and far and not chain.discrete_time
        self._plan = auto.promising_plan(chain) if implicit else None
        self._wait_to_go_implicit()

    def has_arrived(self) -> bool:
        """Whether the law is the QSD, entry by entry, as far as its errors let one tell."""
        if self._limit is not None and not self._arrived:
            limit, error = self._limit.probabilities, self.errors.sum()
            allowed = (1e-10 + error) * limit + 10 * self.errors + 1e-200
            self._arrived = bool((np.abs(self.law - limit) <= allowed).all())
        return self._arrived

    def step_towards(self, time: float) -> None:
        """Take one step, which may be of no length if it had to be refused."""
        span = time - self.now
        if self._limit is not None and self.has_arrived():
            self.log_mass -= math.exp(self._limit.log_decay_rate + math.log(span))
        elif self._plan is None or self.now < self._explicit_until or span < self._longest:
            span = self._step_explicitly(min(span, self._longest))
        else:
            span = self._step_implicitly(self._plan, min(span, self._length))
        self.now = time if span == time - self.now else self.now + span

    def _wait_to_go_implicit(self) -> None:
        self._explicit_until = self.now + _PATIENCE / self.work_rate
        # Implicit steps grow from short ones, since a long one can miss a fast oscillation.
        self._length = self._longest

    def _step_explicitly(self, span: float) -> float:
        errors = self._stepper.advance(self.errors, span)[0] if self.errors.any() else self.errors
        self._accept(self._stepper.advance(self.law, span)[0], errors)
        return span

    def _step_implicitly(self, plan: Plan, span: float) -> float:
        step = ImplicitStep(self._chain, plan, span, self._progress)
        law, errors = step.advance(self.law, 1e-12)
        sound = errors.sum() < 1e-10 * law.sum()
        if sound and (earlier := self.errors.sum()):
            carried, doubt = step.advance(self.errors / earlier, 1e-3 * law.sum())
            errors, sound = errors + earlier * (carried + doubt), doubt.sum() < law.sum()
        if not sound:
            self._length = span / 3
            if self._length < self._longest:
                self._wait_to_go_implicit()
            return 0.0
        self._accept(law, errors)
        self._length = max(self._length, 2 * span)
        return span

    def _accept(self, law: FloatArray, errors: FloatArray) -> None:
        mass = law.sum()
        self.log_mass += np.log(mass)
        self.law, self.errors = law / (mass or 1), errors / (mass or 1)


def limit_from(chain: Core, start: FloatArray) -> Solution | None:
    """The QSD that a start leads to, if it can be had accurately."""
    with collected_warnings() as doubts, contextlib.suppress(NeverAbsorbedError):
        limit = solve(chain_of(chain.parts), start=start, rtol=1e-11)
        return None if doubts and limit.error > 1e-10 else limit
    return None

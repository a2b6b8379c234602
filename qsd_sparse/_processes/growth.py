"""Cutting off a lattice's open ends further and further out.

Little mass at the edge proves nothing: a walk cut off at 500 holds 1e-76 there, and its decay rate
is still wrong in the fourth digit. The only test is to move the edge and solve again. The flux
over each edge decides which to move first.

A cut-off that blocks jumps can make a false well, as for predator and prey. So it absorbs, for as
long as the chance of meeting it falls. If that chance does not fall, the process really
escapes, and then blocking is the better likeness, except for the chances of the exits. Both kinds
must then agree, unless the escape is seen to be for good.
"""

import math
from typing import Any

import numpy as np

from .._base import NeverAbsorbedError, Progress, checks, collected_warnings
from .._base.types import Array, BoolArray, FloatArray, IntArray
from .._chain import Chain, JumpModel, Lattice, chain_of
from .._chain.building import from_start
from .._chain.jumps import UNBOUNDED, Blocked
from .._machine.vectors import product, total, widened
from .._machine.wide import log
from .outskirts import escapes, outward_drift
from .refinement import Answer, Approach, Question, Reading, Refinement, outlook, relative_change

MOST_STATES = 2_000_000
_MOST_IF_SLOW = 100_000  # Slow settling comes with crowded eigenvalues, which are costly to solve.
_FURTHEST_EXIT = 2**16  # From the start; the search for a way out ends there.
_CHEAP = 20_000  # States up to which an answer must hold twice.
_COSTLY, _LENIENT_RTOL = 1_000_000, 1e-2
_FALLING = math.log(0.9)
_STRIDE, _CHECK = 1.4, 1.15
_MINOR = math.log(1e-3)  # An edge with so small a share of the flux can wait.


def open_sides(model: JumpModel) -> BoolArray:
    """Whether the low (row 0) and the high end of each axis is open."""
    return np.array([model.low == -UNBOUNDED, model.high == UNBOUNDED])


def cut_off(model: JumpModel, start: IntArray, reach: IntArray | int) -> JumpModel:
    """The model with each open end so far from the start."""
    edges = start + np.array([[-1], [1]]) * reach
    low, high = np.where(open_sides(model), edges, [model.low, model.high])
    return model.within(low, high, cut_off=True)


def change_between(old: Reading[Answer], new: Reading[Answer]) -> float:
    """The most that a value changed relative to itself, or the law in the 1-norm."""
    if old.law is None or new.law is None:
        return relative_change(old, new)
    difference = new.law.probabilities.copy()
    difference[Lattice(new.law.states).find_sorted(old.law.states)] -= old.law.probabilities
    return max(relative_change(old, new), float(np.abs(difference).sum()))


class Growth(Refinement):
    """Moves each edge out until that no longer changes the answer."""

    def __init__(self, model: JumpModel, start: IntArray, approach: Approach) -> None:
        self._model, self._point, self._approach = model, start, approach
        self._most = checks.count("max_states", approach.options.pop("max_states", MOST_STATES))
        self.rtol = 1e-10 if approach.rtol is None else approach.rtol
        self.chain_rtol = min(self.rtol / 4, 1e-6)
        self._reach = np.tile(8 + np.abs(start) // 8, (2, 1))
        self._moved = open_sides(model)
        self._checked = np.zeros_like(self._moved)
        # For each edge: the logarithm of the chance of meeting it, now and when it last moved,
        # and the error that this move showed.
        self._chances: FloatArray = np.zeros(self._reach.shape)
        self._chances_then = self._chances
        self._errors = np.where(self._moved, math.inf, 0.0)
        self._sizes, self._changes = [0], [math.inf]
        self._met, self._absorbing_stages = [0.0, 0.0], 0  # The last two chances for all edges.
        self._latest: Reading[Any] | None = None
        self._rival: Chain | None = None  # The other kind of cut-off, where the edges are met.

    def ask(self, question: Question[Answer], progress: Progress) -> Reading[Answer]:
        blocking, absorbing, blocked = self._approach.stage(self._reach.tobytes(), self._build)
        self._sizes.append(len(blocking))
        progress.report(self._status(len(blocking)))
        self._chances = np.full(self._reach.shape, -math.inf)
        self._rival = None
        if not blocked:
            return question(blocking)
        for edge in blocked:
            self._chances[edge.side, edge.axis] = 0.0
        self._chances = self._measure(absorbing, blocked)
        self._met = [self._met[1], float(np.logaddexp.reduce(self._chances, None))]
        absorbs = self._met[1] < self._met[0] + _FALLING
        self._absorbing_stages = (self._absorbing_stages + 1) * absorbs
        if absorbs:
            return question(absorbing)
        chosen, self._rival = (
            (absorbing, blocking) if self._approach.by_exit else (blocking, absorbing)
        )
        return question(chosen)

    def sample(self) -> Chain:
        return self._build()[0]

    def skip(self) -> bool:
        before, size = self._sizes[-2:]
        self._latest = None
        self._move(self._chances > -math.inf)
        return self._reach.max() <= 2 * _FURTHEST_EXIT and before != size <= self._most // 8

    def judge(self, reading: Reading[Answer], question: Question[Answer]) -> bool:
        earlier, self._latest = self._latest, reading
        self._changes.append(math.inf if earlier is None else change_between(earlier, reading))
        size, (older, latest) = self._sizes[-1], self._changes[-2:]
        self._judged = size
        if self._approach.lenient and self._approach.rtol is None and size > _COSTLY:
            self.rtol = _LENIENT_RTOL
        left, stages = outlook(self._changes, self.rtol)
        held = max(older, latest)
        shown = min(held, max(left / 2, latest), self._cost_of_edges(latest))
        self._errors[self._moved] = held if size < _CHEAP else shown
        self._errors[self._checked] /= _CHECK - 1  # A short move shows a small part of the error.
        self._chances_then = np.where(self._moved, self._chances, self._chances_then)
        self._errors[self._chances > self._chances_then + math.log(10)] = math.inf
        errors = np.where(self._chances > -math.inf, self._errors, 0.0)
        self.error = float(errors.max())
        if self.error <= self.rtol:
            if (gap := self._gap_to_rival(reading, question)) <= self.rtol:
                return True
            self.error, errors, stages = gap, np.where(self._chances > -math.inf, gap, 0.0), 0
        else:
            left = min(left, self._cost_of_edges(latest))
            self.error = max(left, errors[~self._moved].max(initial=0))
        chances = np.where(errors > self.rtol, self._chances, -math.inf)
        growth = self._move(chances >= chances.max() + _MINOR)
        needed = size * growth**stages if stages > 0 and self._moved.sum() == 1 else 0
        return size * growth > 1.001 * self._most or needed > min(self._most, _MOST_IF_SLOW)

    def conclude(self, question: Question[Answer], complaints: list[str]) -> list[str]:
        if not self.error <= self.rtol:
            complaints.append(
                f"The answer has not settled as the truncation grows: on {self._judged:,} states "
                f"it may be off by {self.error:.1e}, not rtol={self.rtol:g}. The process may have "
                "no QSD, or one that is approached slowly. Ask for a larger rtol, or raise "
                "max_states= in solve or settle."
            )
        elif (
            self._rival is None
            and self._chances.max() > -math.inf
            and (far := outward_drift(self._model, self._point, int(self._reach.max()))) is not None
        ):
            complaints.append(
                f"The process drifts outwards again at {far:,}, beyond the last truncation, so it "
                "may have a second well or no QSD. Start nearer there."
            )
        self.error += self._latest.error if self._latest else 0
        return complaints

    def _build(self) -> tuple[Chain, Chain, list[Blocked]]:
        part = cut_off(self._model, self._point, self._reach)
        parts = from_start(part, self._point)
        blocked, lost = list(part.blocked(parts.states.array)), np.zeros(len(parts.states))
        for edge in blocked:
            lost[edge.sources] += edge.rates
        return chain_of(parts), chain_of(parts._replace(cut_off=lost)), blocked

    def _measure(self, absorbing: Chain, blocked: list[Blocked]) -> FloatArray:
        """The logarithm of each edge's share in all that is absorbed."""
        with collected_warnings():
            visits = widened(self._approach.visits(absorbing))
        chances, whole = np.full(self._reach.shape, -math.inf), _log_flux(visits, absorbing.exits)
        for edge in blocked:
            share, place = (
                _log_flux(visits[edge.sources], edge.rates) - whole,
                (edge.side, edge.axis),
            )
            chances[place] = np.logaddexp(chances[place], share)
        return chances

    def _gap_to_rival(self, reading: Reading[Answer], question: Question[Answer]) -> float:
        """While runs keep meeting the edges, a steady answer may be blind to what lies beyond."""
        sides = np.flatnonzero((self._chances > -math.inf).any(axis=1)).tolist()
        if self._rival is None or escapes(self._model, self._point, int(self._reach.max()), sides):
            return 0.0
        try:
            with collected_warnings():
                return change_between(question(self._rival), reading)
        except NeverAbsorbedError:
            return math.inf

    def _cost_of_edges(self, change: float) -> float:
        """The error, if the last change is explained by the runs that the edges no longer stop."""
        before, now = np.exp(self._met)
        if self._absorbing_stages < 2 or not before / 100 < now or change > before - now:
            return math.inf
        return float(2 * change * now / (before - now))

    def _move(self, edges: BoolArray) -> float:
        """Move some edges out, and return the factor by which the states may grow."""
        axes = edges.any(axis=0)
        factors = np.full(edges.shape, 2.0)
        if open_sides(self._model).any(axis=0).sum() > 1 and self._sizes[-1] > _CHEAP / 4:
            # States multiply fast here. An edge that is hardly met needs only a check, at first.
            self._checked = edges & ~self._checked & (self._chances < math.log(self.rtol) + _MINOR)
            factors = np.where(
                self._checked, _CHECK, np.where(self._chances > _FALLING, 2, _STRIDE)
            )
            growth, room = (factors * edges).max(axis=0)[axes].prod(), self._most / self._sizes[-1]
            if _CHECK**2 < room < growth:
                factors **= math.log(room) / math.log(growth)
        self._reach = np.where(edges, np.ceil(self._reach * factors), self._reach).astype(np.int64)
        self._moved = edges
        return float((factors * edges).max(axis=0)[axes].prod())


def _log_flux(visits: Array, rates: FloatArray) -> float:
    """It is finite even if the flux has underflowed."""
    return max(log(total(product(visits, rates))), -1e300)

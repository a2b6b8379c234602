"""The limit law of a periodic chain, and its decay rate.

A law is carried through period after period. Weighted by exp(J t), the limit is periodic, and its
mean over time is exactly the QSD of a static chain: the one whose rates are means weighted by that
law. So a static solver can check each iterate, and put right the weights of wells that the periods
alone would hardly move.
"""

import contextlib
import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._base import ModelError
from .._base.types import Array
from .._chain import Chain
from .._machine import blas_threads
from .._machine.vectors import is_wide, narrowed, plus, product, quotient, total, widened
from .._machine.wide import Number, div, log, narrow, ratio
from .anderson import LINEAR
from .evolution.seasons import Carried, Seasons
from .multilevel.iterates import Mixer, distance
from .tilt import OutOfRange

_MOST_PERIODS, _PATIENCE = 1000, 40
_SLOW = 0.5  # A period that leaves more of the last step calls for the static solver.
_HIDDEN = 10  # An error of so many steps is in the weights of wells, which periods hardly move.
_VISIBLE = 1e-2  # A loss in one period that the mass itself shows accurately.
_RARE = 1e-250


class Limit(NamedTuple):
    """A law of mass 1 and its decay rate, in floats or wide numbers."""

    law: Array
    decay: Number
    error: float = math.inf
    history: tuple[float, ...] = ()


def floquet(seasons: Seasons, guess: Limit, static: Callable[[Chain], Limit], rtol: float) -> Limit:
    """Improve a guess of the law at phase 0."""
    with np.errstate(all="ignore"), blas_threads(1):
        if not is_wide(guess.law):
            with contextlib.suppress(OutOfRange):
                return _iterate(seasons, guess, static, rtol)
        return _iterate(seasons, guess._replace(law=widened(guess.law)), static, rtol)


def _iterate(
    seasons: Seasons, guess: Limit, static: Callable[[Chain], Limit], rtol: float
) -> Limit:
    (x, decay), mixer, history, correcting = guess[:2], Mixer(len(guess.law)), list[float](), False
    while True:
        year = _Year(seasons, x, float(narrow(decay)))
        y = year.end
        history.append(
            step := max(_apart(x, y), abs(ratio(year.decay, decay) - 1) if history else 0)
        )
        decay, error = year.decay, math.inf
        slow = len(history) > 4 and len(history) % 3 == 0 and step > _SLOW**3 * history[-4]
        stalled = len(history) - np.argmin(history) > _PATIENCE or len(history) == _MOST_PERIODS
        if correcting or slow or step < rtol or stalled:
            mean = static(year.mean_chain())
            exact = _per_time(mean.decay, seasons)
            error = step + max(_apart(mean.law, year.mean), abs(ratio(exact, decay) - 1))
            if error < rtol or stalled or error < 2 * mean.error < math.inf:
                return Limit(y, decay, error + mean.error, tuple(history))
            if not correcting and error > _HIDDEN * step:
                correcting = True
                mixer.forget()
            if correcting:
                factors = np.nan_to_num(
                    narrowed(quotient(widened(mean.law), widened(year.mean))), nan=1
                )
                y = _normalised(
                    product(y, np.where(year.mean != 0, np.clip(factors, 1e-3, 1e3), 1))
                )
        if distance(x, y) < LINEAR and (not is_wide(y) or y.all()):
            mixer.mix(x, y)
        x = _normalised(y)


class _Year:
    """One period, in which the law grows at the rate at which it is thought to decay."""

    def __init__(self, seasons: Seasons, law: Array, growth: float) -> None:
        self._table = table = seasons.timetable
        self._spans: list[Carried] = []
        for span in seasons.schedule.spans:
            self._spans.append(carried := seasons.carry(law, span, growth))
            law = carried.law
        self._time = reduce(plus, (_summed(span.integrals) for span in self._spans))
        ways_out = (
            product(
                span.integrals[:, table.exit_sources].ravel(), span.values[:, table.jumps :].ravel()
            )
            for span in self._spans
        )
        flux, mass = total(np.concatenate([*ways_out])), total(law)
        if not is_wide(law) and not (_RARE < mass < 1 / _RARE and flux > _RARE):
            raise OutOfRange
        if mass == 0:
            raise ModelError("nothing survives a whole period, so there is no limit law.")
        self.end, self.mean = quotient(law, mass), _normalised(self._time)
        self.decay = growth - log(mass) / table.period
        if self.decay * table.period < _VISIBLE:
            self.decay = _per_time(div(flux, total(self._time)), seasons)

    def mean_chain(self) -> Chain:
        """Each state's rates, weighted by when it is occupied."""
        means, unvisited = np.zeros(len(self._table.sources)), self._time == 0
        count = sum(len(span.values) for span in self._spans)
        for _, stays, values in self._spans:
            shares = narrowed(quotient(stays.ravel(), np.tile(self._time, len(stays))))
            shares = np.where(unvisited, 1 / count, shares.reshape(stays.shape))
            means += np.einsum("ij,ij->j", np.take(shares, self._table.sources, axis=1), values)
        return self._table.chain(means)


def _per_time(rate: Number, seasons: Seasons) -> Number:
    """A chance in each step as the exponent of survival."""
    visible = seasons.timetable.discrete_time and narrow(rate) > 1e-17
    return -float(np.log1p(-narrow(rate))) if visible else rate


def _summed(rows: Array) -> Array:
    return reduce(plus, rows) if is_wide(rows) else rows.sum(axis=0)


def _normalised(law: Array) -> Array:
    return quotient(law, total(law))


def _apart(a: Array, b: Array) -> float:
    return float(np.abs(narrowed(a) - narrowed(b)).sum())

"""Inverse iteration with one factorisation, and the proof that it has converged.

Write s for the decay rate, G for the inverse matrix and y = x G. Then min(x / y) <= s <= max(x / y)
(Collatz and Wielandt); call the relative width of that interval the step. A small step alone does
not make x accurate, since two wells can hold the wrong weights and barely exchange any.

So the iteration starts from one likely state r. Its first iterate g, divided by the eigenvector
and scaled to 1 at r, is the chance that the conditioned process, run backwards from a state,
meets r within an exponential time of rate s. If the least such chance is p, no error outlives
1 / p iterations, and every entry of x is within step / p of the truth.

Underflow in floats acts as a small source at every state. A larger source is added on purpose,
which keeps the lower bound true and shows which entries stand clear of it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import Progress
from .._base.types import Array, FloatArray, IntArray
from .._machine import kernel
from .._machine.vectors import is_wide, largest, total
from .._machine.wide import Number, div, mul, narrow, ratio
from .anderson import Anderson
from .tilt import OutOfRange

_UNIT = 1e100  # The largest entry of an iterate, which keeps its tail out of the subnormals.
CLEAR = 1e14  # An entry this many times its noise is resolved.


class Iterate(NamedTuple):
    """An approximate eigenvector."""

    vector: Array
    unresolved: Array  # The entries that are only upper bounds.
    decay_rate: Number
    below: float  # The bounds on the decay rate, as ratios to it.
    above: float
    meeting: float  # The chance p.
    converged: bool


class Rules(NamedTuple):
    """When to stop."""

    rtol: float
    floor: float  # A step that rounding alone can cause.
    underflow: float  # The most that it adds to a right-hand side whose solution is at most 1.
    patience: float  # The solves that a shift would cost.
    accelerate: bool


def iterate(
    solve: Callable[[Array], Array],
    ones: Array,
    rules: Rules,
    history: list[float],
    progress: Progress,
) -> Iterate:
    """Iterate until converged, or until a shift looks better. `ones` is overwritten."""
    times = solve(ones)
    anchor, wide = largest(times), is_wide(times)
    decay = div(float(len(times)), total(times))
    if not wide and not 0 < decay < math.inf:
        raise OutOfRange
    source = 0.0 if wide else rules.underflow * _UNIT
    first = np.zeros_like(times) if wide else np.full(len(times), 1e-300)
    first[anchor] = div(_UNIT, times[anchor])
    first = solve(first)
    y = times if wide else np.empty_like(times)
    noise = np.empty(0) if wide else np.multiply(times, source, out=times)

    x = np.empty_like(first)
    _begin(first, div(_UNIT, first[largest(first)]), noise, x)
    mixer = Anderson(len(x), depth=8) if rules.accelerate and not wide else None
    meeting, steps = 1.0, [math.inf]
    while True:
        _load(x, decay, source, y)
        y = solve(y)
        used, decay = decay, mul(decay, div(x[anchor], y[anchor]))
        if not wide and not (0 < decay < math.inf and y[anchor] > CLEAR * noise[anchor]):
            raise OutOfRange
        slack = 0.0 if wide else source / (2 * used)
        centre, before = ratio(x[anchor], y[anchor]), x.copy() if mixer else x
        least, most = _advance(x, y, div(_UNIT, y[largest(y)]), centre, noise, slack)
        steps.append(most / least - 1 if least > 0 else math.inf)
        history.append(steps[-1])
        progress.report(f"iteration {len(history)}, step {steps[-1]:.1e}")

        if steps[-1] <= _target(rules, meeting) or steps[-1] < 0.5 <= steps[-2]:
            meeting = _meeting(first, div(x[anchor], first[anchor]), noise, x)
        converged = steps[-1] <= _target(rules, meeting)
        # With unresolved entries, a small p could hide a slower part of the chain among them.
        doubtful = meeting < 1e-6 or (meeting < 0.01 and len(_unresolved(x, noise)) > 0)
        slow = _remaining(steps, _target(rules, meeting), mixer is not None) > rules.patience
        if converged or doubtful or slow:
            above = 1 / least if least > 0 else math.inf
            settled = converged and not doubtful
            return Iterate(x, _unresolved(x, noise), decay, 1 / most, above, meeting, settled)
        if mixer and steps[-1] < 3:
            mixer.mix(before, x)


def _target(rules: Rules, meeting: float) -> float:
    return max(rules.rtol * meeting / 10, rules.floor)


def _unresolved(x: Array, noise: FloatArray) -> IntArray:
    return np.flatnonzero(x <= CLEAR * noise) if len(noise) else np.empty(0, dtype=np.int64)


def _remaining(steps: list[float], target: float, accelerated: bool) -> float:
    """How many more iterations the last few suggest."""
    span = 4 if accelerated else 1
    if len(steps) < (12 if accelerated and steps[-1] < 10 else 3 + span):
        return 0.0
    last, before = math.log1p(max(steps[-1], target)), math.log1p(steps[-1 - span])
    if not last < before < math.inf:
        return math.inf
    return span * math.log(target / last) / math.log(last / before)


@kernel
def _begin(first: Array, scale: Number, noise: FloatArray, x: Array) -> None:
    for j in range(len(x)):
        x[j] = mul(first[j], scale)
    for j in range(len(noise)):
        x[j] += noise[j]


@kernel
def _load(x: Array, decay: Number, source: float, y: Array) -> None:
    for j in range(len(x)):
        y[j] = mul(x[j], decay) + source


@kernel
def _advance(
    x: Array, y: Array, scale: Number, centre: float, noise: FloatArray, slack: float
) -> tuple[float, float]:
    """Replace x by y, scaled, and return the extremes of y / x relative to the anchor's."""
    least = most = 1.0
    for j in range(len(x)):
        if len(noise) == 0 or narrow(y[j]) > CLEAR * noise[j]:
            growth = narrow(div(y[j], x[j])) * centre
            least = min(least, growth)
        else:  # At least half of the added source is left over after covering the underflow.
            growth = narrow(y[j]) / (narrow(x[j]) + slack) * centre
        most = max(most, growth)
        x[j] = mul(y[j], scale)
    return least, most


@kernel
def _meeting(first: Array, scale: Number, noise: FloatArray, x: Array) -> float:
    least = 1.0
    for j in range(len(x)):
        chance = narrow(div(mul(first[j], scale), x[j]))
        least = min(least, chance + noise[j] / narrow(x[j]) if len(noise) else chance)
    return least

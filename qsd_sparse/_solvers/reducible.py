"""The long-time conditional limit of a chain with several communicating classes.

J is the least decay rate among the classes that the start leads to; call those that have it
critical. A path through h critical classes survives like t**(h - 1) exp(-J t), so in the end only
the greatest such height counts. The limit is the leading term of start (A - lambda)^-1 as lambda
rises to J, found class by class. With inflow b, a critical class holds its own QSD q times
(b . u) / (q . u), where u is its right eigenvector, and any other holds b (A - J)^-1.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._base import warn
from .._base.types import Array, BoolArray, FloatArray, IntArray
from .._chain import Classes, Core, reachable
from .._machine import kernel
from .._machine.vectors import is_wide, narrowed, product, quotient, total, widened
from .._machine.wide import WIDE, add, div, mul, narrow, ratio, sort_key
from . import direct
from .result import ROUNDOFF, Request, Result

Solver = Callable[[Core, Request], Result]

_TIE = 1 + 16 * ROUNDOFF
_NEARLY_TIED = (
    "Two classes of states decay at so nearly the same rate that the last digits of the rates "
    "decide their weights. Choose one with start=, or make the rates exactly equal."
)


def limit(
    chain: Core, start: FloatArray | None, solver: Solver, request: Request
) -> tuple[Result, IntArray]:
    """The limit from a distribution (uniform if None), and the states that it lives on."""
    classes = Classes(chain)
    weights = np.ones(len(chain)) if start is None else start
    reached = reachable(classes.graph, classes.reduce(np.maximum, weights) > 0)
    classes.require_absorption(reached)
    # Errors in J are amplified by ties and downstream, unless one last class holds all.
    sinks = np.diff(classes.graph.indptr) == 0
    exacting = replace(request, rtol=min(request.rtol, 1e-13))
    plain = sinks.sum() == 1 and (np.diff(classes.starts) > 1).sum() == 1
    critical, solved = _critical_classes(
        chain, classes, reached, solver, request if plain else exacting
    )
    if plain and (critical != sinks).any():
        critical, solved = _critical_classes(chain, classes, reached, solver, exacting)
    heights = np.where(reached, 0, -1)
    _heights(classes.graph.indptr, classes.graph.indices, critical, heights)
    leading = critical & (heights == heights.max())
    if start is None and not (sinks.sum() == 1 and critical[sinks].all()):
        warn(
            f"The chain is reducible ({classes.count:,} classes) and its limit depends on where it "
            "starts. A uniform start was taken; give start= to choose."
        )
    lasting = reachable(classes.graph, leading)
    support = np.flatnonzero(lasting[classes.of_state])

    first = int(np.argmax(leading))
    result = solved.get(first) or solver(classes.chain(first), exacting)
    if lasting.sum() == 1:
        vector = np.zeros(len(chain), dtype=result.vector.dtype)
        vector[support] = result.vector
        result = replace(result, vector=vector)
    else:
        if leading.sum() == 1:  # What lies upstream only scales the answer.
            weights, reached = (classes.of_state == first).astype(np.float64), lasting
            heights = np.where(lasting, 1, -1)
        flow = _Flow(chain, classes, critical, heights, reached)
        result = flow.run(weights, support, result, solved, solver, exacting)
    if critical.sum() > 1:
        result = _allow_for_ties(chain, classes, critical, solved, result)
    return result, support


def _critical_classes(
    chain: Core, classes: Classes, reached: BoolArray, solver: Solver, request: Request
) -> tuple[BoolArray, dict[int, Result]]:
    """The classes that decay most slowly, and the results of those that had to be solved."""
    lows = classes.reduce(np.minimum, classes.leaks)
    highs = np.minimum(
        classes.reduce(np.maximum, classes.leaks), classes.reduce(np.minimum, chain.total_rates())
    )
    ceiling = highs[reached].min()
    single = np.diff(classes.starts) == 1
    candidates = np.flatnonzero(reached & ~single)
    solved: dict[int, Result] = {}
    for number in candidates[np.argsort(lows[candidates])].tolist():
        if lows[number] <= ceiling * _TIE:
            guess = None if request.guess is None else request.guess[classes.members(number)]
            solved[number] = solver(classes.chain(number), replace(request, guess=guess))
            ceiling = min(ceiling, narrow(solved[number].high))
    critical = reached & single & (lows <= ceiling * _TIE)
    bounds = [result.high for result in solved.values()] + [highs[reached].min().item()]
    least = min(bounds, key=sort_key)
    for number, result in solved.items():
        critical[number] = ratio(result.low, least) <= _TIE
    return critical, solved


def _allow_for_ties(
    chain: Core, classes: Classes, critical: BoolArray, solved: dict[int, Result], result: Result
) -> Result:
    """Decay rates that agree to rounding count as equal, unless a tiny rate may part them."""
    tied = [result, *(found for number, found in solved.items() if critical[number])]
    low = min((found.low for found in tied), key=sort_key)
    high = max((found.high for found in tied), key=sort_key)
    proven = None if result.proven is None else (0.0, result.proven[1])
    result = replace(result, low=div(low, _TIE), high=high, proven=proven)
    states = np.flatnonzero(critical[classes.of_state])
    rates = np.concatenate([chain.rates[states].data, chain.exits[states]])
    hidden = rates[rates > 0].min() < 1e-13 * narrow(result.decay_rate)
    if hidden or ratio(high, low) > 1 + 1e-9:
        return replace(result, error=max(result.error, 1.0), trouble=_NEARLY_TIED)
    return result


class _Flow:
    """Carries the leading term from class to class, in wide numbers."""

    def __init__(
        self,
        chain: Core,
        classes: Classes,
        critical: BoolArray,
        heights: IntArray,
        reached: BoolArray,
    ) -> None:
        self._chain, self._classes, self._critical = chain, classes, critical
        self._heights = heights
        self._larger = np.flatnonzero(reached & (np.diff(classes.starts) > 1)).tolist()
        self._weighed = (critical & reached).sum() > 1

    def run(
        self,
        weights: FloatArray,
        support: IntArray,
        leading: Result,
        solved: dict[int, Result],
        solver: Solver,
        request: Request,
    ) -> Result:
        """The limit. It is found for J and for a slightly smaller rate, which gives its error."""
        classes, decay = self._classes, leading.decay_rate
        fractions = 1.0, min(ratio(leading.low, decay), 1 - 8 * ROUNDOFF)
        starting = (self._heights == self._critical)[classes.of_state]
        masses = [widened(weights * starting) for _ in fractions]
        error, trouble, position = leading.error, leading.trouble, 0
        for number in [*self._larger, classes.count]:
            # Single states up to this class, then the jumps out of it, are left to the kernel.
            for mass, fraction in zip(masses, fractions, strict=True):
                self._push(position, classes.starts[number], narrow(decay) * fraction, mass)
            if number == classes.count:
                break
            members, position = classes.members(number), classes.starts[number]
            if self._critical[number]:
                found, fill = self._critical_class(number, solved[number], solver, request)
                error, trouble = max(error, found.error), trouble or found.trouble
            else:
                fill = direct.resolvent(classes.chain(number), decay, request.progress)
            for mass, fraction in zip(masses, fractions, strict=True):
                mass[members] = fill(mass[members], fraction)

        limits = [quotient(mass[support], total(mass[support])) for mass in masses]
        drift = float(np.abs(narrowed(quotient(*limits)) - 1).max())
        vector = np.zeros(len(weights), dtype=WIDE)
        vector[support] = limits[0]
        trouble = _NEARLY_TIED if drift > error else trouble
        return replace(leading, vector=vector, error=error + drift, trouble=trouble)

    def _critical_class(
        self, number: int, found: Result, solver: Solver, request: Request
    ) -> tuple[Result, Callable[[Array, float], Array]]:
        chain, request = self._classes.chain(number), replace(request, wide=True)
        if not is_wide(found.vector) and not found.vector.all():
            found = solver(chain, request)
        left = widened(found.vector)
        if not self._weighed:
            return found, lambda inflow, _: left
        right = direct.eigenvector(chain, direct.plan_for(chain), request, left=False)
        share = quotient(right.vector, total(product(left, right.vector)))
        found = replace(found, error=found.error + right.error)
        return found, lambda inflow, _: product(left, total(product(inflow, share)))

    def _push(self, first: int, last: int, decay: float, mass: Array) -> None:
        rates, classes = self._chain.rates, self._classes
        structure = classes.of_state, classes.starts, classes.leaks, self._critical, self._heights
        _push(
            classes.states[first:last],
            rates.indptr,
            rates.indices,
            rates.data,
            *structure,
            decay,
            mass,
        )


@kernel
def _heights(indptr: IntArray, indices: IntArray, critical: BoolArray, heights: IntArray) -> None:
    """The most critical classes on a path from the start to each class, itself included."""
    for number in range(len(heights)):
        if heights[number] >= 0:
            heights[number] += critical[number]
            for later in indices[indptr[number] : indptr[number + 1]]:
                heights[later] = max(heights[later], heights[number])


@kernel
def _push(
    states: IntArray,
    indptr: IntArray,
    indices: IntArray,
    rates: FloatArray,
    class_of: IntArray,
    starts: IntArray,
    leaks: FloatArray,
    critical: BoolArray,
    heights: IntArray,
    decay: float,
    mass: Array,
) -> None:
    """Turn the inflow of single states into mass, and pass mass on to later classes."""
    for i in states:
        here = class_of[i]
        if heights[here] < 0:
            continue
        if starts[here + 1] - starts[here] == 1 and not critical[here]:
            mass[i] = div(mass[i], leaks[i] - decay)
        for entry in range(indptr[i], indptr[i + 1]):
            j, there = indices[entry], class_of[indices[entry]]
            if there != here and heights[here] + critical[there] == heights[there]:
                mass[j] = add(mass[j], mul(mass[i], rates[entry]))

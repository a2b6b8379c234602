"""How long absorption takes and where it happens, from every state.

All of these share one factorisation of the chain, and none subtracts.
"""

from collections.abc import Hashable, Iterator

import numpy as np

from .._base import warn
from .._base.types import Array, BoolArray, FloatArray, Start
from .._chain import Chain, core_of, kept_with, reachable, rows_of, start_distribution
from .._machine import require
from .._machine.vectors import logs, narrowed, product, quotient, widened
from .._machine.wide import like
from .._processes import require_chain
from .green import Green


def mean_times(chain: Chain) -> FloatArray:
    """The mean time to absorption from each live state; infinite if it may never happen."""
    green = _green(chain, "mean_times")
    return _times(chain, green, green.solve(np.ones(len(chain)), left=False))


def time_variances(chain: Chain) -> FloatArray:
    """The variance of the time to absorption from each live state."""
    green = _green(chain, "time_variances")
    means = green.solve(np.ones(len(chain)), left=False)
    if green.trapped.all():
        return np.full(len(chain), np.inf)
    with np.errstate(all="ignore"):
        m, step = narrowed(means), float(chain.discrete_time)
        means = np.where(green.trapped, like(1.0, means[0]), means)
        # The variance over the squared mean, from the second moment.
        halves = quotient(quotient(green.solve(means, left=False, tails=True), means), means)
        relative = 2 * narrowed(halves) - 1 - step / m
        variances = product(product(widened(means), np.maximum(relative, 0)), means)
        cancelled = (relative < 1e-3) & ~green.trapped
        if cancelled.any():  # Nearly a fixed time. Sum what each jump adds to the variance instead.
            rates, rows = green.chain.rates, rows_of(green.chain.rates)
            jumps = np.bincount(rows, rates.data * (m[rates.indices] - m[rows] + step) ** 2, len(m))
            stays = step * np.maximum(1 - green.chain.total_rates(), 0)
            added = jumps + green.chain.exits * (m - step) ** 2 + stays
            added *= reachable(rates, cancelled)
            variances = narrowed(variances)
            variances[cancelled] = narrowed(green.solve(added, left=False))[cancelled]
    return _times(chain, green, variances)


def exit_probabilities(chain: Chain) -> dict[Hashable, FloatArray]:
    """For each exit's name, the chance of leaving by it from each live state."""
    green = _green(chain, "exit_probabilities")
    if len(chain.exit_names) == 1 and not green.trapped.any():
        return {chain.exit_names[0]: np.ones(len(chain))}
    return {name: narrowed(chances) for name, chances in _chances(green, tails=False)}


def exit_times(chain: Chain) -> dict[Hashable, FloatArray]:
    """For each exit's name, the mean time to it given that it is taken; NaN where it cannot be."""
    green, times = _green(chain, "exit_times"), {}
    for name, chances in _chances(green, tails=True):
        possible, means = chances != 0, np.full(len(chances), np.nan)
        with np.errstate(all="ignore"):
            means[possible] = _floats(
                quotient(green.solve(chances, left=False, tails=True)[possible], chances[possible])
            )
        times[name] = means
    return times


def occupation_times(chain: Chain, start: Start = None) -> FloatArray:
    """The expected time spent in each live state, from a state or a distribution (or uniform)."""
    green = _green(chain, "occupation_times")
    weights = start_distribution(core_of(chain), start)
    times = np.array(_floats(green.solve(weights, left=True)))
    if green.trapped.any():
        times[green.trapped & reachable(core_of(chain).rates, weights > 0)] = np.inf
    return times


def _green(chain: Chain, caller: str) -> Green:
    require_chain(chain, caller)
    return kept_with(chain, Green)


def _chances(green: Green, tails: bool) -> Iterator[tuple[Hashable, Array]]:
    chain = green.chain
    names, sources, targets, rates = chain.ways_out
    require(
        8 * len(names) * len(chain),
        f"An array for each of {len(names):,} exits",
        "Group them with absorbing={name: states}.",
    )
    for number, name in enumerate(names):
        own = targets == number
        b = np.bincount(sources[own], rates[own], len(chain)).astype(np.float64)
        yield name, green.solve(b, left=False, tails=tails)


def _times(chain: Chain, green: Green, values: Array) -> FloatArray:
    times = _floats(np.where(green.trapped, 0, values))
    if green.trapped.any():
        endless: BoolArray = reachable(core_of(chain).rates.T.tocsr(), green.trapped)
        times[endless] = np.inf
    return times


def _floats(values: Array) -> FloatArray:
    floats = narrowed(values)
    if np.isinf(floats).any():
        warn(
            f"Some results are finite but beyond a float (their logarithm reaches "
            f"{logs(values).max():.6g}), and are given as inf. solve(chain).log_decay_rate has no "
            "limit."
        )
    return floats

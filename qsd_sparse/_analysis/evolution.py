"""Ways to carry a distribution forward in time. Each gives log survival and the conditioned law."""

import math

import numpy as np

from .._base.types import FloatArray
from .._chain import Core
from .._machine import matrix_product


def pace_of(chain: Core) -> float:
    """Steps per unit time of a discrete chain with the same jumps."""
    return 1.0 if chain.discrete_time else float(chain.total_rates().max()) * 1.02 or 1.0


def by_squaring(chain: Core, start: FloatArray, times: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For small chains, at any stiffness and horizon: square a short step's matrix again and again.

    It has a column for what was absorbed, and its rows are rescaled to sum to 1. That keeps a rare
    exit accurate, which rounding in the diagonal would otherwise swamp.
    """
    size, pace = len(chain), pace_of(chain)
    unit = 1.0 if chain.discrete_time else 2.0 ** -math.ceil(math.log2(pace))
    step: FloatArray = np.zeros((size + 1, size + 1))
    step[:size, :size], step[:size, size] = chain.rates.toarray() / pace, chain.exits / pace
    np.fill_diagonal(step, np.maximum(1 - step.sum(axis=1), 0))
    counts = [
        int(time / unit) if time / unit < 1e300 else int(time) * int(1 / unit)
        for time in times.tolist()
    ]
    laws, logs = np.tile(np.append(start, 0), (len(times), 1)), np.zeros(len(times))
    if not chain.discrete_time:
        laws = _poisson_mixture(laws, step, pace * np.fmod(times, unit)[:, None])
        step = _poisson_mixture(np.eye(size + 1), step, pace * unit)
    power, absorbed, laws, log_scale = step[:size, :size], step[:size, size], laws[:, :size], 0.0
    for bit in range(max(counts, default=0).bit_length() + 1):
        masses = laws.sum(axis=1)
        logs, laws = logs + np.log(masses), laws / np.where(masses > 0, masses, 1)[:, None]
        if absorbed.min() < 0.5:
            totals = power.sum(axis=1) + absorbed
            power, absorbed = power / totals[:, None], absorbed / totals
        elif power.any():  # Most is gone from every state, so only the scale needs watching.
            power, log_scale = power / power.max(), log_scale + math.log(power.max())
        power[power < 1e-300] = 0
        used = np.array([count >> bit & 1 for count in counts], dtype=bool)
        laws[used], logs[used] = laws[used] @ power, logs[used] + log_scale
        absorbed, log_scale = absorbed + power @ absorbed, 2 * log_scale
        power = matrix_product(power, power)
    return logs, laws


def _poisson_mixture(rows: FloatArray, step: FloatArray, mean: FloatArray | float) -> FloatArray:
    """Rows after a Poisson number of steps, for a mean of at most 1."""
    total, term = rows.copy(), rows
    for k in range(1, 170):
        term = matrix_product(term, step) * (mean / k)
        total += term
        if k > 18 and (term <= 1e-17 * total + 1e-120).all():
            break
    return total * np.exp(-mean)


class Stepper:
    """For large chains: one jump after another (uniformisation), which only ever adds."""

    def __init__(self, chain: Core) -> None:
        self.pace, self._discrete = pace_of(chain), chain.discrete_time
        self._incoming = chain.rates.T.tocsr() / self.pace
        self._stay = np.maximum(1 - chain.total_rates() / self.pace, 0)
        self.longest = 200 / self.pace

    def advance(self, law: FloatArray, time: float) -> FloatArray:
        """What is left of a law after a time of at most `longest`."""
        mean = self.pace * time
        if self._discrete:
            for _ in range(round(mean)):
                law = self._incoming @ law + self._stay * law
            return law
        total = law = law * math.exp(-mean)
        for k in range(1, int(mean + 12 * math.sqrt(mean) + 30)):
            law = (self._incoming @ law + self._stay * law) * (mean / k)
            total = total + law
        return total

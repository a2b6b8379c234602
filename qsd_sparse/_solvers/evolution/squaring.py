"""Small chains at any stiffness and horizon: a short step's matrix, squared again and again."""

import math

import numpy as np

from ..._base.types import FloatArray
from ..._chain import Core
from ..._machine import matrix_product
from .uniformisation import pace_of


def by_squaring(
    chain: Core, start: FloatArray, times: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The logarithm of survival, the conditioned law, and the absorbed mass at each time.

    The matrix has a column for what was absorbed, and its rows are rescaled to sum to 1. That keeps
    a rare exit accurate, which rounding in the diagonal would otherwise swamp.
    """
    size, pace = len(chain), pace_of(chain.total_rates(), chain.discrete_time)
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
    gone = laws[:, size].copy()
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
        gone[used] += np.exp(logs[used]) * (laws[used] @ absorbed)
        laws[used], logs[used] = laws[used] @ power, logs[used] + log_scale
        absorbed, log_scale = absorbed + math.exp(log_scale) * power @ absorbed, 2 * log_scale
        power = matrix_product(power, power)
    return logs, laws, gone


def _poisson_mixture(rows: FloatArray, step: FloatArray, mean: FloatArray | float) -> FloatArray:
    """Rows after a Poisson number of steps, for a mean of at most 1."""
    total, term = rows.copy(), rows
    for k in range(1, 170):
        term = matrix_product(term, step) * (mean / k)
        total += term
        if k > 18 and (term <= 1e-17 * total + 1e-120).all():
            break
    return total * np.exp(-mean)

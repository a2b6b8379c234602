"""The result of `solve`."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ._chain import Chain
from ._chain.states import read_only
from ._law import Law, duration, scientific
from ._solvers.result import SMALLEST, Result
from ._types import Array, FloatArray
from ._wide import is_wide, log, logs, narrow, narrowed, product, quotient, total, widened


class Solution(Law):
    """A quasi-stationary distribution and its decay rate.

    Logarithms are natural. Below about 1e-290 the plain fields may be 0 (and `mean_time`
    infinite), while the logarithmic ones stay right.

    Attributes
    ----------
    probabilities : ndarray
        One for each of ``chain.states``.
    decay_rate, log_decay_rate : float
        The rate J at which the process dies out; in discrete time, the chance at each step.
    bounds : (float, float)
        An interval that contains the true J.
    error : float
        The estimated relative error in all that `rtol` covers.
    method : str
        The method that was used, which is never "auto".
    iterations : int
    history : ndarray
        The size of each iteration's step.
    chain : Chain
    """

    def __init__(
        self, chain: Chain, result: Result, seconds: float, complete: Callable[[], Array] | None
    ) -> None:
        """`complete` finds the probabilities as wide numbers, if the result lacks some."""
        self.chain, self._states = chain, chain._states
        self.method, self.error, self._seconds = result.method, float(result.error), seconds
        self.probabilities = read_only(narrowed(result.vector))
        self.decay_rate = float(narrow(result.decay_rate))
        self.log_decay_rate = log(result.decay_rate)
        self.bounds = (
            math.nextafter(narrow(result.bounds[0]), 0.0),
            math.nextafter(narrow(result.bounds[1]), math.inf),
        )
        self.history = read_only(np.array(result.history, dtype=np.float64))
        self.iterations = len(self.history)
        self._vector, self._complete = result.vector, complete

    @cached_property
    def log_probabilities(self) -> FloatArray:
        """The logarithm of each probability. Any out of range take a second solve."""
        return read_only(logs(self._full_vector()))

    @cached_property
    def exit_probabilities(self) -> dict[Any, float]:
        """The chance of leaving by each exit, from this distribution."""
        names, sources, targets, rates = self.chain._ways_out
        if len(names) == 1:
            return {names[0]: 1.0}
        vector = self._vector
        if not is_wide(vector):
            known = np.bincount(targets, vector[sources] * rates, len(names))
            unknown = np.bincount(targets, (vector[sources] < SMALLEST) * rates, len(names))
            if (unknown > known * 1e-14 / SMALLEST).any():
                vector = self._full_vector()
        flux = product(widened(vector[sources]), rates)
        shares = narrowed(quotient(flux, total(flux))) if flux.any() else np.full(len(flux), np.nan)
        return dict(zip(names, np.bincount(targets, shares, len(names)).tolist(), strict=True))

    def prob(self, state: Any) -> float:
        """The probability of one live state."""
        return float(self.probabilities[self.chain.index(state)])

    def __repr__(self) -> str:
        steps = f"{self.iterations:,} iteration{'s' * (self.iterations != 1)}"
        unit = " steps" if self.chain.discrete_time else ""
        return (
            f"Quasi-stationary distribution on {len(self.chain):,} states "
            f"({self.method}, {steps}, {duration(self._seconds)})\n"
            f"  decay rate   {scientific(self.decay_rate, self.log_decay_rate, 12)}"
            f"  (relative error {self.error:.0e})\n"
            f"  mean time    {scientific(self.mean_time, -self.log_decay_rate, 6)}{unit}\n"
            f"  most likely  state {self._states.text(int(np.argmax(self.probabilities)))}"
        )

    def _in_the_limit(self, log_decay_rate: float, error: float, seconds: float) -> "Solution":
        """This grid's distribution, with the decay rate of the diffusion itself."""
        limit = copy.copy(self)
        limit.log_decay_rate, limit.error, limit._seconds = log_decay_rate, error, seconds
        rate = limit.decay_rate = math.exp(log_decay_rate)
        high = math.nextafter(rate * (1 + error), math.inf) if error < math.inf else error
        limit.bounds = rate / (1 + error), high
        return limit

    def _full_vector(self) -> Array:
        if self._complete is not None:
            self._vector, self._complete = self._complete(), None
        return self._vector

"""The result of a simulation."""

import copy
import math
import time as clock
from typing import Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._base import ModelError, warn
from ..._base.types import FloatArray, Function, State, read_only
from ..._chain import States
from ..._results import Law, Picture, duration
from .._engine import FLEMING_VIOT, SIMULATIONS, SINGLE, SURVIVORS, UNIFORM, Budget, Run
from .statistics import Window, rate_with_interval, ratio, too_few_lives, unsettled


class Estimate(Law):
    """A simulated quasi-stationary distribution. It reads like a `Solution`.

    Attributes
    ----------
    probabilities, probabilities_se : ndarray
        One for each of `states`, with standard errors from the independent replicas.
    decay_rate, decay_rate_se : float
        NaN if nothing was absorbed.
    bounds : (float, float)
        A 95% interval for the decay rate; with no absorption, from zero to an upper bound.
    error : float
        The relative standard error of the decay rate.
    absorptions, steps, replicas, particles : int
    time : float
        How long each trajectory ran, on average.
    history, history_steps : ndarray
        The Euclidean norm of the distribution, the paper's measure, after so many steps.
    chain : Chain or None
    dt : float or None
        The time step of a diffusion, whose bias the standard errors do not include.
    """

    def __init__(self, run: Run, seconds: float) -> None:
        process, epochs = run.process, run.epochs
        self._run, self._seconds = run, seconds
        self.method = SIMULATIONS[process.method]
        self.chain, self.dt = process.chain, process.dt
        self.replicas, self.particles = process.count, process.particles
        self.steps = self.iterations = epochs[-1].steps
        self.time = float(process.replicas.clocks.mean())
        self.absorptions = int(sum(epoch.absorbed.sum() for epoch in epochs))
        self.history = read_only(np.array([epoch.norm for epoch in epochs]))
        self.history_steps = read_only(np.array([epoch.steps for epoch in epochs]))

        # With equal weights, as in the paper, all of the run counts. Otherwise its second half.
        self._window = Window.of(epochs, 0.5 if run.forgetting else 0, 1)
        self.decay_rate, self.decay_rate_se, self.bounds = rate_with_interval(self._window)
        self.log_decay_rate = math.log(self.decay_rate)
        self.error = self.decay_rate_se / self.decay_rate
        with np.errstate(all="ignore"):
            shares = self._window.by_exit / self._window.by_exit.sum()
        self.exit_probabilities = dict(zip(process.exit_names, shares.tolist(), strict=True))
        self._states, self._times = process.law()
        self.probabilities, self.probabilities_se = self._law_of(self._times)
        with np.errstate(divide="ignore"):
            self.log_probabilities = np.log(self.probabilities)

    def prob(self, state: State) -> float:
        """The probability of one live state."""
        return float(self.probabilities[_index(self._states, state)])

    def marginal_se(self, axis: int = 0) -> FloatArray:
        """The standard errors of the probabilities in `marginal`."""
        values, _ = self.marginal(axis)
        number = np.searchsorted(values, self._states.coordinates()[:, axis])
        return self._law_of(np.array([np.bincount(number, times) for times in self._times]))[1]

    def expect_se(self, f: Function | ArrayLike) -> float:
        """The standard error of ``expect(f)``."""
        held = self.probabilities > 0
        sums = np.einsum("rs,s", self._times[:, held], self._values(f)[held])
        return float(ratio(sums, self._times.sum(axis=1))[1])

    def extend(
        self, steps: int | None = None, *, time: float | None = None, progress: bool | None = None
    ) -> Self:
        """A new estimate from running on for more steps, or more time. This one is unchanged."""
        shared = {id(part): part for part in self._run.process.constants()}
        return estimate_by(
            type(self),
            copy.deepcopy(self._run, shared),
            Budget.of(steps, time),
            progress,
            self._seconds,
        )

    def __repr__(self) -> str:
        if math.isnan(self.decay_rate):
            rate = f"below {self.bounds[1]:.2e} (95%); no absorption was seen"
            mean_time = f"above {1 / self.bounds[1]:.2e}"
        else:
            rate = f"{self.decay_rate:.6e} +- {self.decay_rate_se:.1e}"
            rate += f"  ({self.absorptions:,} absorptions)"
            mean_time = f"{self.mean_time:.6e}"
        step = "" if self.dt is None else f" of {self.dt:g}"
        return (
            f"Simulated distribution ({self.method}, {self.steps:.3g} steps{step}, "
            f"{self.replicas} replicas, {duration(self._seconds)})\n"
            f"  decay rate   {rate}\n  mean time    {mean_time}"
        )

    def _picture(self) -> Picture:
        picture = super()._picture()
        return picture._replace(errors=self.probabilities_se, marginal_errors=self.marginal_se)

    def _law_of(self, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        law, errors = ratio(times, times.sum(axis=1))
        # No run resolves less than one of its steps, so a state never seen is not 0 +- 0.
        return read_only(law), read_only(np.maximum(errors, 1 / max(self.steps, 1)))

    def _sign_of_the_start(self) -> str:
        run, process = self._run, self._run.process
        if process.method != SINGLE:
            return unsettled(run.epochs, None)
        memory = process.memory[:, : process.timed_bins].sum(axis=0)
        return unsettled(run.epochs, run.forgetting) or too_few_lives(run.epochs, memory)

    def _doubts(self) -> list[str]:
        process, doubts = self._run.process, []
        if self._run.interrupted:
            doubts.append(f"Interrupted after {self.steps:,} steps; extend() goes on from here.")
        if math.isnan(self.decay_rate):
            when = "in the second half of the run" if self.absorptions else "at all"
            doubts.append(
                f"There was no absorption {when}, so the decay rate is unknown (NaN). With 95% "
                f"confidence it is below {self.bounds[1]:.2e}. Run longer, or use solve."
            )
        if process.method == SURVIVORS and not process.running().any():
            doubts.append("No trajectory survived to the end. Use more particles=, or less time=.")
        elif sign := self._sign_of_the_start():
            doubts.append(
                f"The run may still remember its start: {sign}, and the standard errors do not "
                "include that bias. Extend the run, start nearer the likely states, or use solve."
            )
        if process.method == UNIFORM and self.absorptions:
            doubts.append(
                "method='uniform' is biased unless absorption is rare, and the standard errors do "
                "not include that. Use method='single'."
            )
        if process.method == FLEMING_VIOT and self.particles * self.error < 0.5:
            doubts.append(
                f"With {self.particles} particles the bias, of order 1 / particles, may exceed the "
                f"relative standard error of {self.error:.1e}. Use more particles=."
            )
        return doubts


Kind = TypeVar("Kind", bound=Estimate)


def estimate_by(
    kind: type[Kind], run: Run, budget: Budget, progress: bool | None, seconds: float = 0.0
) -> Kind:
    """Run on, and give the estimate with its warnings."""
    began = clock.perf_counter()
    run.go(budget, progress)
    estimate = kind(run, seconds + clock.perf_counter() - began)
    for message in estimate._doubts():
        warn(message)
    return estimate


def _index(states: States, state: State) -> int:
    index = states.find(state)
    if index is None:
        raise ModelError(
            f"{state!r} is not among the states, from {states.text(0)} to {states.text(-1)}."
        )
    return index

"""The front door to the simulations."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._base import ModelError, check_choice, checks
from .._base.types import PerAxis, Seed, Start
from .._processes import AnyModel, Diffusion, dynamics_of, jumping_of, listed
from ._chains.process import ChainProcess
from ._engine import FLEMING_VIOT, FORGETTING, SIMULATIONS, SINGLE, SURVIVORS, Budget, Process, Run
from ._estimates.estimate import Estimate, estimate_by
from ._estimates.resetting import Resetting
from ._estimates.statistics import Window
from ._lattices.estimate import LatticeEstimate
from ._lattices.process import LatticeProcess

_WORTH_LISTING = 2_000_000  # Points of a box. On more, only the marginals are recorded.
_LIFETIMES = 6  # How long survivors run by default; one in 400 lasts that long.


def simulate(
    model: AnyModel,
    method: str = "single",
    *,
    steps: int | None = None,
    time: float | None = None,
    start: Start = None,
    rng: Seed = None,
    replicas: int = 32,
    particles: int | None = None,
    forgetting: float | None = None,
    dt: float | None = None,
    step: PerAxis | None = None,
    bridge: bool = True,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the quasi-stationary distribution by simulation with resetting.

    Ctrl-C ends the run and returns what it has gathered, with a warning.

    Parameters
    ----------
    model : Chain or Diffusion
    method : {"single", "fleming_viot", "uniform", "survivors"}
        Where an absorbed trajectory goes: to a state from its own past; to another particle; to a
        uniform state, which is biased; or nowhere, which is wasteful.
    steps : int, default 10**7
        Jumps or time steps, over all replicas and particles.
    time : float, optional
        Instead of `steps`, the end time of each trajectory.
    start : state or point, or for a chain a distribution, optional
        By default, each trajectory starts from a uniform draw.
    rng : int or numpy Generator, optional
        The same seed gives the same result on any number of threads.
    replicas : int
        Independent runs, whose spread gives the standard errors.
    particles : int, optional
        In each replica of "fleming_viot" or "survivors"; by default chosen from a short trial.
    forgetting : float, default 2
        A moment weighs as its age to this power. With 0, as in the paper, all weigh the same.
    dt, step : float, optional
        For a diffusion, the time step and the width of a bin; by default chosen from the model.
    bridge : bool
        For a diffusion, whether to allow for crossings between steps. False is the paper's scheme.
    progress : bool, optional
        Whether to show a status line; by default, on a terminal once a run takes long.
    """
    check_choice("method", method, SIMULATIONS)
    code, budget = SIMULATIONS.index(method), Budget.of(steps, time)
    count, generator = checks.count("replicas", replicas, least=2), np.random.default_rng(rng)
    if forgetting is None:
        forgetting = 12.0 if code == SURVIVORS else FORGETTING  # Only the last survivors count.
    forgetting = checks.non_negative("forgetting", forgetting)
    many = code in (FLEMING_VIOT, SURVIVORS)
    if particles is not None and not many:
        raise ModelError(f"method {method!r} has one trajectory in each replica; drop particles=.")
    particles = None if particles is None else checks.count("particles", particles, least=2)

    build: Callable[..., Process]
    if isinstance(model, Diffusion):
        from ._diffusions.preparation import Stage
        from ._diffusions.process import DiffusionProcess

        build = partial(DiffusionProcess, Stage(dynamics_of(model), dt, step, bridge), start)
    else:
        if dt is not None or step is not None:
            raise ModelError("dt= and step= are for diffusions; a chain jumps at exact times.")
        jumping = jumping_of(model, start)
        if jumping and code == SINGLE and math.prod(jumping.model.shape) > _WORTH_LISTING:
            unlisted = LatticeProcess(*jumping, {}, True, count, generator)
            return estimate_by(LatticeEstimate, Resetting(unlisted, forgetting), budget, progress)
        build = partial(ChainProcess, *listed(model, start, f"method {method!r}"))
    if many and (particles is None or (code == SURVIVORS and budget.time is None)):
        trial = Run(build(SINGLE, 8, 1, generator), FORGETTING)
        particles, budget = _population(trial, code, count, particles, budget)
    process = build(code, count, particles or 1, generator)
    return estimate_by(Estimate, Resetting(process, forgetting), budget, progress)


def _population(
    trial: Run, method: int, count: int, particles: int | None, budget: Budget
) -> tuple[int, Budget]:
    """The number of particles, and for survivors the end time, from a short trial run."""
    if budget.steps is None:
        return particles or 1000, budget
    length = max(min(budget.steps // 20, 10**7), 1000)
    trial.go(Budget(length, None), progress=False)
    if trial.interrupted:
        raise KeyboardInterrupt
    window = Window.of(trial.epochs, 0.5, 1)
    deaths = float(window.absorbed.sum())
    expected = deaths * budget.steps / (length / 2)
    if method == SURVIVORS and deaths:
        end = _LIFETIMES * float(window.times.sum()) / deaths
        return particles or int(min(max(expected / count, 2), 10**6)), Budget(None, end)
    # A bias of 1 / particles is then below the noise, and each particle still lives many lives.
    return particles or max(int(math.sqrt(expected)), 10), budget

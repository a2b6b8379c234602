"""Making a lattice model ready for its kernels."""

from typing import Any

import numpy as np

from ..._base import NeverAbsorbedError, point_text
from ..._base.types import IntArray
from ..._chain import JumpModel
from .._compiling.functions import Compiled
from .gillespie import Recipe, Setting


def recipe_of(model: JumpModel, observables: dict[Any, Any]) -> Recipe:
    """All that the compiled code depends on."""
    d, groups = model.dimensions, model.exit_groups
    return Recipe(
        d,
        tuple(Compiled(jump.rate, f"the rate of {jump.name}", d) for jump in model.jumps),
        Compiled(model.inside or 1.0, "inside", d),
        tuple(Compiled(g if callable(g) else 0.0, "absorbing", d) for g in groups.values()),
        tuple(Compiled(f, f"the observable {name!r}", d) for name, f in observables.items()),
    )


def setting_of(model: JumpModel, window_starts: IntArray, width: int) -> Setting:
    """The numbers that it is run with."""
    groups = model.exit_groups.values()
    listed = [
        [*point, number]
        for number, group in enumerate(groups)
        if isinstance(group, np.ndarray)
        for point in group
    ]
    return Setting(
        np.array([jump.step for jump in model.jumps], dtype=np.float64),
        model.low.astype(np.float64),
        model.high.astype(np.float64),
        np.array(listed, dtype=np.float64).reshape(-1, model.dimensions + 1),
        any(group is None for group in groups),
        window_starts,
        width,
    )


def total_rate(model: JumpModel, point: IntArray) -> float:
    """The rate of leaving a point. A bad one raises."""
    able = (jump for jump in model.jumps if model.allowed(point[None] + jump.step)[0])
    return sum(float(jump.rates(point[None])[0]) for jump in able)


def stuck_error(model: JumpModel, point: IntArray) -> NeverAbsorbedError:
    """Why a kernel could not go on from a point."""
    total_rate(model, point)
    return NeverAbsorbedError(f"state {point_text(point)} has no way out. Add it to absorbing=.")

"""Asking a model of any kind for values at one start."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import Progress, checks
from .._base.types import Array, FloatArray, Start
from .._chain import Chain, core_of, kept_with, start_distribution
from .._processes import AnyModel, Approach, Reading, refinement_of, resolved, settle
from .green import Green

Quantity = Callable[[Any, FloatArray], ArrayLike]  # Of a chain, and a distribution on it.

_NOISE = 1e-11  # The relative error of a quantity on one chain.


class Asker:
    """A model and a start. The chains that one question needed serve the next."""

    def __init__(self, model: AnyModel, start: Start, rtol: float | None, caller: str) -> None:
        self.model, self._start = resolved(model, start, caller)
        self._rtol = None if rtol is None else checks.positive("rtol", rtol)
        self._caller, self._stages = caller, dict[Hashable, Any]()
        self._weights = None
        if isinstance(self.model, Chain):
            self._weights = start_distribution(core_of(self.model), self._start)

    def __call__(self, quantity: Quantity, lenient: bool = True) -> FloatArray:
        """The values for the model itself."""
        if isinstance(self.model, Chain):
            return np.asarray(quantity(self.model, self._weights))  # type: ignore[arg-type]
        approach = Approach(
            rtol=self._rtol, start=self._start, lenient=lenient, stages=self._stages
        )
        approach.visits = lambda chain: visits(chain, self._start)
        refinement = refinement_of(self.model, approach)

        def question(stage: Any) -> Reading[None]:
            values = quantity(stage, refinement.weights(stage, self._start))
            return Reading(answer=None, values=values, noise=_NOISE)

        with Progress(self._caller, None) as progress:
            return np.asarray(settle(refinement, question, progress).values)


def visits(chain: Chain, start: Start) -> Array:
    """The time spent in each state, which may be in wide numbers."""
    return kept_with(chain, Green).solve(start_distribution(core_of(chain), start), left=True)


def mean_of(values: FloatArray, weights: FloatArray) -> float:
    """A mean to which a state of no weight adds nothing, even if its value is infinite."""
    held = weights > 0
    return float(values[held] @ weights[held])

"""What every kind of model provides, other than a chain itself."""

from abc import ABC, abstractmethod
from typing import Any

from .._chain import Chain, Core, core_of
from .refinement import Refinement


class Model(ABC):
    """A process that ever finer or larger chains approach."""

    _by_hand: str  # How a user can get one of those chains.

    @abstractmethod
    def _refinement(self, rtol: float | None, options: dict[str, Any]) -> Refinement:
        """The way towards this model. It takes its own options out of `options`."""


def refinement_of(model: Model, rtol: float | None, options: dict[str, Any]) -> Refinement:
    """See `Model._refinement`."""
    return model._refinement(rtol, options)


def require_chain(model: object, caller: str) -> Core:
    """The core of a chain, or an error that says how to get one."""
    if isinstance(model, Chain):
        return core_of(model)
    usual = "Build one with Chain.from_matrix, from_jumps, from_graph or from_function."
    advice = model._by_hand if isinstance(model, Model) else usual
    raise TypeError(f"{caller} takes a Chain, not {type(model).__name__}. {advice}")

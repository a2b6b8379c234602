"""A diffusion as the library itself sees it."""

from typing import NamedTuple

import numpy as np

from ..._base import ModelError
from ..._chain import Chain, Naming, Parts, chain_of
from .central import central
from .coefficients import Coefficients
from .domain import Geometry
from .fitted import fitted

SCHEMES = ("fitted", "central")


class Dynamics(NamedTuple):
    """How the process moves, and where."""

    coefficients: Coefficients
    geometry: Geometry

    def chain(self, shape: tuple[int, ...], scheme: str) -> Chain:
        """The chain on a grid of this shape."""
        if scheme == "central":
            return self.named(central(self.coefficients, self.geometry, shape))
        return self.named(fitted(self.coefficients, self.geometry.mesh(shape)))

    @property
    def is_finite(self) -> bool:
        """Whether no side is infinitely far."""
        return bool(np.isfinite([self.geometry.low, self.geometry.high]).all())

    def require_finite(self, caller: str) -> None:
        """Raise if a side is infinitely far."""
        if not self.is_finite:
            raise ModelError(
                f"{caller} needs a box with finite sides. solve moves an infinite one out until it "
                "does not matter, and its solution's states show how far that is."
            )

    @property
    def naming(self) -> Naming:
        """The names that the coefficients give their arguments, or else x, y and z."""
        axes = len(self.geometry.low)
        naming = Naming.of(None, axes, vars(self.coefficients).values())
        return naming if naming.axes or axes > 3 else Naming(tuple("xyz"[:axes]))

    def named(self, parts: Parts) -> Chain:
        """The chain for what a scheme has made."""
        parts.states.naming = self.naming
        return chain_of(parts)

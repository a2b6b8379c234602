"""A diffusion as the library itself sees it."""

from typing import NamedTuple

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
    def naming(self) -> Naming:
        """The names that the coefficients give their arguments."""
        return Naming.of(None, len(self.geometry.low), vars(self.coefficients).values())

    def named(self, parts: Parts) -> Chain:
        """The chain for what a scheme has made."""
        parts.states.naming = self.naming
        return chain_of(parts)

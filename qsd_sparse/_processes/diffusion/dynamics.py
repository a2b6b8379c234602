"""A diffusion as the library itself sees it."""

from typing import NamedTuple

from ..._chain import Chain, chain_of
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
            return chain_of(central(self.coefficients, self.geometry, shape))
        return chain_of(fitted(self.coefficients, self.geometry.mesh(shape)))

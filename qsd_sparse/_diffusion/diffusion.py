"""The `Diffusion` class."""

from typing import Any

from .._chain import Chain
from .._errors import ModelError, check_choice
from .central import central
from .coefficients import Coefficients
from .domain import Domain
from .fitted import fitted

SCHEMES = ("fitted", "central")


class Diffusion:
    """An Ito process dx = A dt + sqrt(B) dW in a domain, until it is absorbed or killed.

    Each coefficient is a constant or a function of the coordinates.

    Parameters
    ----------
    drift : A, as one number for every axis or a tuple
    diffusion : B, as one number for every axis, the diagonal as a tuple, or the rows of a matrix
    domain : Box, Region or Mask
    killing : rate, optional
        Of an exit named "killed".
    """

    def __init__(self, drift: Any, diffusion: Any, domain: Domain, killing: Any = None) -> None:
        if not isinstance(domain, Domain):
            raise ModelError(f"domain must be a Box, a Region or a Mask, not {domain!r}.")
        self._coefficients = Coefficients(*map(_frozen, (drift, diffusion, killing)))
        self._domain = domain

    @property
    def drift(self) -> Any:
        """A, as it was given."""
        return self._coefficients.drift

    @property
    def diffusion(self) -> Any:
        """B, as it was given."""
        return self._coefficients.diffusion

    @property
    def killing(self) -> Any:
        """The killing rate as it was given, or None."""
        return self._coefficients.killing

    @property
    def domain(self) -> Domain:
        """Where the process lives."""
        return self._domain

    def discretize(self, step: Any = None, scheme: str = "fitted") -> Chain:
        """The chain that stands for this process on a grid.

        Parameters
        ----------
        step : float or tuple
            The width of a cell. One that does not divide the bounds is reduced until it does. A
            `Mask` needs none, and takes only whole fractions of its spacing.
        scheme : {"fitted", "central"}
            The first has no negative rate at any step. The second is the paper's, on a `Box`.
        """
        check_choice("scheme", scheme, SCHEMES)
        return self._chain(self._domain._shape_for(step), scheme)

    def __repr__(self) -> str:
        return f"<Diffusion in {self._domain!r}>"

    def _chain(self, shape: tuple[int, ...], scheme: str) -> Chain:
        if scheme == "central":
            return Chain._of(central(self._coefficients, self._domain, shape))
        return Chain._of(fitted(self._coefficients, self._domain._mesh(shape)))


def _frozen(value: Any) -> Any:
    """A coefficient that later changes to the caller's lists or arrays cannot reach."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value

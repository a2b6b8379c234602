"""Boxes, and regions that functions cut out of them."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._chain.parts import DEFAULT_EXIT
from .._errors import ModelError, check_choice
from .cut_mesh import CutMesh, Outline
from .domain import Domain, Mesh, per_axis, require_room

_BOUNDARIES = ("absorbing", "reflecting", "periodic")
_SURVEY_POINTS = 2**20


class Region(Domain):
    """The part of a box where some functions are positive.

    Parameters
    ----------
    bounds : list of (low, high)
    absorbing : function, or mapping of names to functions, optional
        The process is absorbed where one of these falls to zero.
    reflecting : function, optional
        The process is reflected where this falls to zero. It should vary smoothly through zero.
    boundary : str or list, default "reflecting"
        What the sides of the box do where the region reaches them; see `Box`.
    """

    def __init__(
        self,
        bounds: Any,
        absorbing: Callable[..., Any] | Mapping[Any, Callable[..., Any]] | None = None,
        reflecting: Callable[..., Any] | None = None,
        *,
        boundary: Any = "reflecting",
    ) -> None:
        self._low, self._high = _bounds(bounds)
        if not isinstance(absorbing, Mapping):
            absorbing = {} if absorbing is None else {DEFAULT_EXIT: absorbing}
        for function in [*absorbing.values(), *([] if reflecting is None else [reflecting])]:
            if not callable(function):
                raise ModelError(
                    f"a region's boundary is a function that is positive inside, not {function!r}."
                )
        sides = _sides(boundary, self.dimensions)
        self._outline = Outline(self._low, self._high, sides, dict(absorbing), reflecting)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} within {self.bounds}, exits: {self._outline.exit_names}>"

    def _shape_for(self, step: Any) -> tuple[int, ...]:
        if step is None:
            raise ModelError("a Box or a Region needs step=, the width of a cell.")
        with np.errstate(over="ignore"):
            counts = (self._high - self._low) / per_axis("step", step, self.dimensions)
        return tuple(math.ceil(min(count, 1e30) * (1 - 1e-12)) for count in counts)

    def _mesh(self, shape: tuple[int, ...]) -> Mesh:
        require_room(shape)
        return CutMesh(self._outline, shape)

    def _coarsest(self, cells: int) -> tuple[int, ...]:
        """Fine enough that, two refinements on, it has all the islands that a fine survey sees."""
        survey = int(_SURVEY_POINTS ** (1 / self.dimensions) + 0.5)
        if self._outline.curved and 4 * cells < survey:
            islands = self._islands(survey)
            while 4 * cells < survey and self._islands(4 * cells) < islands:
                cells *= 2
        return (cells,) * self.dimensions

    def _islands(self, cells: int) -> int:
        from scipy import ndimage

        shape = (cells,) * self.dimensions
        points = self._outline.points(shape, corners=False)
        live = self._outline.contains(points).reshape(shape)
        touching = np.ones((3,) * self.dimensions)
        return int(ndimage.label(live, touching)[1] + ndimage.label(~live, touching)[1])


class Box(Region):
    """A rectangle in any dimension.

    Parameters
    ----------
    bounds : list of (low, high)
    boundary : str or list, default "absorbing"
        "absorbing", "reflecting" or "periodic": one word for all sides, or for each axis a word
        or a pair (low side, high side). The exits are named "x_low", "x_high", "y_low" and so on,
        or "x0_low" and so on beyond three dimensions.
    """

    def __init__(self, bounds: Any, boundary: Any = "absorbing") -> None:
        super().__init__(bounds, boundary=boundary)


def _bounds(bounds: Any) -> tuple[Any, Any]:
    try:
        limits = np.array(bounds, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        limits = np.empty(0)
    if limits.ndim != 2 or limits.shape[1] != 2 or not len(limits):
        raise ModelError(f"bounds must list a pair (low, high) for each axis, not {bounds!r}.")
    for axis, (low, high) in enumerate(limits.tolist()):
        if _checks.finite(f"the length of axis {axis}", high - low) <= 0:
            raise ModelError(f"the domain is empty: axis {axis} runs from {low} to {high}.")
    return limits[:, 0].copy(), limits[:, 1].copy()


def _sides(boundary: Any, dimensions: int) -> Any:
    """A word for the low and the high side of each axis."""
    axes = list(boundary) if np.iterable(boundary) and not isinstance(boundary, str) else None
    axes = [boundary] * dimensions if axes is None else axes
    if dimensions == 1 and len(axes) == 2:
        axes = [axes]
    pairs = [tuple(axis) if isinstance(axis, tuple | list) else (axis, axis) for axis in axes]
    if len(pairs) != dimensions or any(len(pair) != 2 for pair in pairs):
        raise ModelError(
            f"boundary needs a word or a pair of words for each of {dimensions} axes, "
            f"not {boundary!r}."
        )
    for axis, pair in enumerate(pairs):
        for word in pair:
            check_choice("boundary", word, _BOUNDARIES)
        if pair.count("periodic") == 1:
            raise ModelError(f"axis {axis} is periodic on one side only.")
    return np.array(pairs)

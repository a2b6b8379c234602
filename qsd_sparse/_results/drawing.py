"""Drawing a law with matplotlib, which is optional."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.types import Array, FloatArray
from .._chain import Grid, States

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

_MOST_LABELS = 40


class Picture(NamedTuple):
    """A law's numbers, with standard errors if it was simulated."""

    states: States
    probabilities: FloatArray
    marginal: Callable[[int], tuple[Array, FloatArray]]
    errors: FloatArray | None = None
    marginal_errors: Callable[[int], FloatArray] | None = None


def draw_law(picture: Picture, ax: Axes, log: bool, style: dict[str, Any]) -> Axes:
    """A curve in one dimension, a map in two, and each marginal in more."""
    states, errors = picture.states, picture.errors
    grid = isinstance(states, Grid)
    values = states.density(picture.probabilities) if grid else picture.probabilities
    name = "density" if grid else "probability"
    if errors is not None and grid:
        errors = errors / states.volumes
    if states.array.dtype == object:
        _bars(ax, states, values, errors, style)
        ax.set(ylabel=name, yscale="log" if log else "linear")
    elif (points := states.coordinates()).shape[1] == 1:
        _curve(ax, points[:, 0], values, errors, log, style)
        ax.set(xlabel="x" if grid else "state", ylabel=name)
    elif points.shape[1] == 2:
        _map(ax, states, values, name, log, style)
    else:
        for axis in range(points.shape[1]):
            draw_marginal(picture, axis, ax, log, {"label": f"axis {axis}", **style})
        ax.set(xlabel="coordinate")
        ax.legend()
    return ax


def draw_marginal(picture: Picture, axis: int, ax: Axes, log: bool, style: dict[str, Any]) -> Axes:
    """The law of one coordinate."""
    errors = picture.marginal_errors(axis) if picture.marginal_errors else None
    _curve(ax, *picture.marginal(axis), errors, log, style)
    ax.set(xlabel=f"coordinate {axis}", ylabel="probability")
    return ax


def axes_or_new(ax: Axes | None) -> Axes:
    """The axes given, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install the extra 'plot', or pip install matplotlib."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def _bars(
    ax: Axes, states: States, values: FloatArray, errors: FloatArray | None, style: dict[str, Any]
) -> None:
    shown = np.sort(np.argsort(-values, kind="stable")[:_MOST_LABELS])
    labels = [str(states.label(index)).replace("$", r"\$") for index in shown]
    spans = None if errors is None else 2 * errors[shown]
    ax.bar(range(len(shown)), values[shown], yerr=spans, **style)
    ax.set_xticks(range(len(shown)), labels, rotation=90 * (sum(map(len, labels)) > 50))
    ax.set(xlabel="state" if len(shown) == len(values) else f"the {len(shown)} likeliest states")


def _curve(
    ax: Axes, x: Array, y: FloatArray, errors: FloatArray | None, log: bool, style: dict[str, Any]
) -> None:
    order = np.argsort(x)
    x, y = x[order], np.where(y[order] > 0, y[order], np.nan if log else 0)
    [line] = ax.plot(x, y, **{"marker": "." * (len(x) <= 60), **style})
    if errors is not None:
        low = np.maximum(y - 2 * errors[order], y / 10 if log else 0)
        ax.fill_between(
            x, low, y + 2 * errors[order], color=line.get_color(), alpha=0.25, linewidth=0
        )
    if log:
        ax.set_yscale("log")


def _map(
    ax: Axes, states: States, values: FloatArray, name: str, log: bool, style: dict[str, Any]
) -> None:
    from matplotlib.colors import LogNorm

    grid = isinstance(states, Grid)
    cells, points = np.asarray(states.lattice), states.coordinates()
    places = cells - cells.min(axis=0)
    if np.prod(places.max(axis=0) + 1.0) > 100 * len(cells) + 1e6:
        image: Any = ax.scatter(
            points[:, 0], points[:, 1], c=values, norm=LogNorm() if log else None, **style
        )
    else:
        picture = np.full(places.max(axis=0) + 1, np.nan)  # Blank where there is no state.
        picture[tuple(places.T)] = values
        half = states.cells.spacing / 2 if isinstance(states, Grid) else 0.5
        extent = np.column_stack([points.min(axis=0) - half, points.max(axis=0) + half]).ravel()
        options = {
            "origin": "lower",
            "aspect": "equal" if grid else "auto",
            "interpolation": "nearest",
        }
        image = ax.imshow(
            picture.T, extent=tuple(extent), norm=LogNorm() if log else None, **{**options, **style}
        )
    ax.figure.colorbar(image, ax=ax, label=name)
    ax.set(xlabel="x" if grid else "coordinate 0", ylabel="y" if grid else "coordinate 1")

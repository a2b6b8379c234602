"""Figures, with matplotlib (the extra "plot"). Each function takes ``ax=`` and returns the axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._chain.grid import Grid
from ._chain.states import States
from ._errors import ModelError

if TYPE_CHECKING:
    from ._compare import Comparison
    from ._law import Law

__all__ = ["comparison", "convergence", "law", "marginal", "survival"]

_MOST_LABELS = 40


def law(result: "Law", *, ax: Any = None, log: bool = False, **style: Any) -> Any:
    """A curve in one dimension, a map in two, and each marginal in more.

    A simulation gets a band of two standard errors. Other keywords go to matplotlib.
    """
    ax, states = _axes(ax), result._states
    grid = isinstance(states, Grid)
    values = states.density(result.probabilities) if grid else result.probabilities
    name = "density" if grid else "probability"
    errors = getattr(result, "probabilities_se", None)
    if errors is not None and grid:
        errors = errors / states.volumes
    if states.array.dtype == object:
        _bars(ax, states, values, errors, style)
        ax.set(ylabel=name, yscale="log" if log else "linear")
    elif (points := states.coordinates()).shape[1] == 1:
        _curve(ax, points[:, 0], values, errors, log, style)
        ax.set(xlabel="x" if grid else "state", ylabel=name)
    elif points.shape[1] == 2:
        _map(ax, result, values, name, log, style)
    else:
        for axis in range(points.shape[1]):
            marginal(result, axis, ax=ax, log=log, **{"label": f"axis {axis}", **style})
        ax.set(xlabel="coordinate")
        ax.legend()
    return ax


def marginal(
    result: "Law", axis: int = 0, *, ax: Any = None, log: bool = False, **style: Any
) -> Any:
    """The law of one coordinate."""
    ax = _axes(ax)
    errors = result.marginal_se(axis) if hasattr(result, "marginal_se") else None
    _curve(ax, *result.marginal(axis), errors, log, style)
    ax.set(xlabel=f"coordinate {axis}", ylabel="probability")
    return ax


def convergence(result: Any, *, ax: Any = None, **style: Any) -> Any:
    """A solver's steps, or the norm of a simulated law as the run went on."""
    ax = _axes(ax)
    if hasattr(result, "history_steps"):
        ax.semilogx(result.history_steps, result.history, **{"label": result.method, **style})
        ax.set(xlabel="steps", ylabel="norm of the distribution")
    elif np.isfinite(result.history).any():
        steps = np.where(result.history > 0, result.history, np.nan)
        style = {"label": result.method, "marker": "." * (len(steps) < 60), **style}
        ax.semilogy(np.arange(1, len(steps) + 1), steps, **style)
        ax.set(xlabel="iteration", ylabel="size of the step")
    else:
        raise ModelError(f"this result of {result.method!r} has no record of its steps.")
    return ax


def survival(
    chain: Any,
    times: ArrayLike,
    *,
    start: Any = None,
    ax: Any = None,
    log: bool = True,
    **style: Any,
) -> Any:
    """The survival curve."""
    from ._analysis import survival as curve

    ax = _axes(ax)
    ax.plot(times, curve(chain, times, start=start), **style)
    ax.set(xlabel="time", ylabel="survival", yscale="log" if log else "linear")
    return ax


def comparison(table: "Comparison", *, ax: Any = None) -> Any:
    """Each method's time against its distance from the best decay rate."""
    ax = _axes(ax)
    for row in table:
        if row["rate_distance"] is not None:
            marker = {"ok": "o", "warning": "^", "failed": "X"}[row["status"]]
            note = "best" if row["method"] == table.best else row["status"]
            ax.loglog(
                row["seconds"],
                max(row["rate_distance"], 1e-16),
                marker,
                label=f"{row['method']} ({note})",
            )
    ax.set(xlabel="seconds", ylabel="relative distance from the best decay rate")
    ax.legend()
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install the extra 'plot', or pip install matplotlib."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def _bars(ax: Any, states: States, values: Any, errors: Any, style: dict[str, Any]) -> None:
    shown = np.sort(np.argsort(-values, kind="stable")[:_MOST_LABELS])
    labels = [str(states.label(index)).replace("$", r"\$") for index in shown]
    spans = None if errors is None else 2 * errors[shown]
    ax.bar(range(len(shown)), values[shown], yerr=spans, **style)
    ax.set_xticks(range(len(shown)), labels, rotation=90 * (sum(map(len, labels)) > 50))
    ax.set(xlabel="state" if len(shown) == len(values) else f"the {len(shown)} likeliest states")


def _curve(ax: Any, x: Any, y: Any, errors: Any, log: bool, style: dict[str, Any]) -> None:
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


def _map(ax: Any, result: "Law", values: Any, name: str, log: bool, style: dict[str, Any]) -> None:
    from matplotlib.colors import LogNorm

    states, grid = result._states, isinstance(result._states, Grid)
    cells, points = np.asarray(states.lattice), states.coordinates()
    places = cells - cells.min(axis=0)
    if np.prod(places.max(axis=0) + 1.0) > 100 * len(cells) + 1e6:
        image = ax.scatter(*points.T, c=values, norm=LogNorm() if log else None, **style)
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
            picture.T, extent=extent, norm=LogNorm() if log else None, **{**options, **style}
        )
    ax.figure.colorbar(image, ax=ax, label=name)
    ax.set(xlabel="x" if grid else "coordinate 0", ylabel="y" if grid else "coordinate 1")

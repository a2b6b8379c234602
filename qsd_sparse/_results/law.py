"""What a solved and a simulated distribution have in common."""

import math
from abc import ABC, abstractmethod
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import ModelError
from .._base.types import Array, FloatArray, Function, State
from .._chain import States
from .drawing import Axes, Picture, axes_or_new, draw_law
from .text import html_table


class Law(ABC):
    """A distribution over live states, and the rate at which it dies out."""

    method: str
    probabilities: FloatArray
    decay_rate: float
    log_decay_rate: float
    log_probabilities: Any
    exit_probabilities: Any
    _states: States

    @property
    def states(self) -> Array:
        """The states that `probabilities` refers to."""
        return self._states.array

    @property
    def mean_time(self) -> float:
        """The mean time to absorption from this distribution; infinite beyond a float's range."""
        return 1 / self.decay_rate if self.decay_rate != 0 else math.inf

    @property
    def density(self) -> FloatArray:
        """On a grid, the probability per unit volume at each of `states`."""
        return self._states.density(self.probabilities)

    @abstractmethod
    def prob(self, state: State) -> float:
        """The probability of one state."""

    def marginal(self, axis: int = 0) -> tuple[Array, FloatArray]:
        """The values of one coordinate, in ascending order, and their probabilities."""
        points = self._states.coordinates()
        axes = points.shape[1]
        if not isinstance(axis, Integral) or not -axes <= axis < axes:
            raise ModelError(f"axis {axis!r} does not exist; the states have {axes} coordinate(s).")
        return self._gather(points[:, axis])

    def expect(self, f: Function | ArrayLike) -> float:
        """The mean of a function of the coordinates (or of the label), or of an array of values."""
        held = self.probabilities > 0
        return float((self._values(f)[held] * self.probabilities[held]).sum())

    def distribution(
        self, f: Function | ArrayLike, bins: int | ArrayLike | None = None
    ) -> tuple[Array, FloatArray]:
        """The law of a function of the state, such as a total or a radius.

        Returns its distinct values and their probabilities. With `bins`, a number or the edges,
        it returns the centres of the bins and their probabilities.
        """
        values = self._values(f)
        if bins is None:
            return self._gather(values)
        edges = np.histogram_bin_edges(values, bins)
        within = (values >= edges[0]) & (values <= edges[-1])
        totals = []
        # A cell's mass is spread over the cell, or bins as fine as the grid would show its pattern.
        for sample in self._states.samples(f, "the function") if callable(f) else [values]:
            sample = np.where((sample >= edges[0]) & (sample <= edges[-1]), sample, values)
            # Not numpy.histogram: it subtracts running sums, which would lose the tails.
            number = np.searchsorted(edges[:-1], sample[within], side="right") - 1
            totals.append(np.bincount(number, self.probabilities[within], len(edges) - 1))
        return (edges[:-1] + edges[1:]) / 2, np.mean(totals, axis=0)

    def plot(self, ax: Axes | None = None, *, log: bool = False, **style: object) -> Axes:
        """Draw the distribution and return the axes; see `qsd_sparse.plot.law`."""
        return draw_law(self._picture(), axes_or_new(ax), log, style)

    def _picture(self) -> Picture:
        return Picture(
            states=self._states, probabilities=self.probabilities, marginal=self.marginal
        )

    def _repr_html_(self) -> str:
        title, *lines = repr(self).splitlines()
        return html_table([[title]] + [[line[:15].strip(), line[15:]] for line in lines])

    def _values(self, f: Function | ArrayLike) -> FloatArray:
        if callable(f):
            return self._states.apply(f, "the function")
        values = np.asarray(f, dtype=np.float64)
        if values.shape != self.probabilities.shape:
            raise ModelError(
                f"expected a function, or one value for each of the {len(self._states)} states, "
                f"not shape {values.shape}."
            )
        return values

    def _gather(self, values: Array) -> tuple[Array, FloatArray]:
        distinct, number = np.unique(values, return_inverse=True)
        return distinct, np.bincount(number, self.probabilities).astype(np.float64)


def picture_of(law: Law) -> Picture:
    """What there is to draw of a law."""
    return law._picture()

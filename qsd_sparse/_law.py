"""What a solved and a simulated distribution have in common."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ._chain.states import States
from ._errors import ModelError
from ._types import Array, FloatArray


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
    def prob(self, state: Any) -> float:
        """The probability of one state."""

    def marginal(self, axis: int = 0) -> tuple[Array, FloatArray]:
        """The values of one coordinate, in ascending order, and their probabilities."""
        points = self._states.coordinates()
        axes = points.shape[1]
        if not isinstance(axis, Integral) or not -axes <= axis < axes:
            raise ModelError(f"axis {axis!r} does not exist; the states have {axes} coordinate(s).")
        return self._gather(points[:, axis])

    def expect(self, f: Any) -> float:
        """The mean of a function of the coordinates (or of the label), or of an array of values."""
        held = self.probabilities > 0
        return float((self._values(f)[held] * self.probabilities[held]).sum())

    def distribution(self, f: Any, bins: Any = None) -> tuple[Array, FloatArray]:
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

    def plot(self, ax: Any = None, *, log: bool = False, **style: Any) -> Any:
        """Draw the distribution and return the axes; see `qsd_sparse.plot.law`."""
        from .plot import law

        return law(self, ax=ax, log=log, **style)

    def _repr_html_(self) -> str:
        title, *lines = repr(self).splitlines()
        return html_table([[title]] + [[line[:15].strip(), line[15:]] for line in lines])

    def _values(self, f: Any) -> FloatArray:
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


def scientific(value: float, log_value: float, digits: int) -> str:
    """A number in scientific notation, from its logarithm if a float cannot hold it."""
    if 1e-300 < value < 1e300 or not math.isfinite(log_value):
        return f"{value:.{digits}e}"
    exponent, fraction = divmod(log_value / math.log(10), 1)
    digits = min(digits, 14 - len(str(int(abs(exponent)))))  # The exponent uses up digits.
    mantissa, carry = f"{10**fraction:.{digits}e}".split("e")
    return f"{mantissa}e{int(exponent) + int(carry):+d}"


def html_table(rows: Sequence[Sequence[str]]) -> str:
    """A table for notebooks, whose first row is its heading."""
    width, lines = max(map(len, rows)), []
    for number, row in enumerate(rows):
        tag, span = "td" if number else "th", width // len(row)
        cells = (
            f'<{tag} colspan="{span}" style="text-align:left">{html.escape(c)}</{tag}>' for c in row
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(lines)}</table>"


def duration(seconds: float) -> str:
    """A short text for a time."""
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:,.{int(seconds < 100)}f} s"

"""Standard errors from independent replicas, and signs that a run still remembers its start."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._types import FloatArray
from ._run import Epoch

_FALSE_ALARM = 2e-5  # The chance, for each test, of flagging a run that has settled.


class Window(NamedTuple):
    """Each replica's totals over a stretch of the run."""

    times: FloatArray
    moments: FloatArray
    absorbed: FloatArray
    by_exit: FloatArray

    @classmethod
    def of(cls, epochs: list[Epoch], begin: float, end: float) -> "Window":
        """The epochs that end between these fractions of the run."""
        age = epochs[-1].age
        chosen = [e[2:6] for e in epochs if begin * age < e.age <= end * age]
        return cls._make(sum((e[k] for e in chosen), 0.0 * epochs[0][2 + k]) for k in range(4))


def ratio(numerators: FloatArray, denominators: FloatArray) -> tuple[Any, Any]:
    """The ratio of two sums over replicas (the first axis), and its standard error."""
    count, total = len(denominators), denominators.sum()
    with np.errstate(all="ignore"):
        value = numerators.sum(axis=0) / total
        squares = sum((n - value * d) ** 2 for n, d in zip(numerators, denominators, strict=True))
        return value, np.sqrt(squares * count / (count - 1)) / total


def rate_with_interval(window: Window) -> tuple[float, float, tuple[float, float]]:
    """The decay rate, its standard error and its 95% interval; NaN and a bound if none died."""
    from scipy.special import gammaincinv, stdtrit

    count, time = window.absorbed.sum(), window.times.sum()
    if count == 0:
        return math.nan, math.nan, (0.0, float(-math.log(0.05) / time) if time else math.inf)
    value, error = map(float, ratio(window.absorbed, window.times))
    half = float(stdtrit(len(window.times) - 1, 0.975)) * error
    low, high = max(value - half, 0.0), value + half
    if count < 100:  # Too few for the replicas' spread to be trusted over Poisson's law.
        error = max(error, float(math.sqrt(count) / time))
        low = min(low, float(gammaincinv(count, 0.025) / time))
        high = max(high, float(gammaincinv(count + 1, 0.975) / time))
    return value, error, (low, high)


def unsettled(epochs: list[Epoch]) -> str:
    """What shows that the run has not forgotten its start; empty if nothing does.

    Replicas share the bias of their start, so their spread cannot show it. Either it is still
    falling, and earlier stretches differ from the last; or it hardly falls, and then neither do
    the differences between the replicas.
    """
    from scipy.special import fdtri, stdtrit

    late = Window.of(epochs, 1 / 2, 1)
    freedom = len(late.times) - 1
    earlier, earliest = Window.of(epochs, 1 / 8, 1 / 4), Window.of(epochs, 1 / 128, 1 / 64)
    if not earlier.times.any():
        return "it is too short to tell"
    for name, field in (("the decay rate", "absorbed"), ("the mean position", "moments")):
        if field == "absorbed" and late.absorbed.sum() + earlier.absorbed.sum() < 100:
            continue
        (now, shares), (before, older) = (
            _shares(getattr(w, field), w.times) for w in (late, earlier)
        )
        error = max(
            math.sqrt(np.square(shares - older).sum() * (1 + 1 / freedom)),
            1e-3 * abs(now) / math.sqrt(epochs[-1].steps),
        )
        if abs(now - before) > -stdtrit(freedom, _FALSE_ALARM / 2) * error:
            return f"{name} is still drifting"
        if earliest.times.any() and (field == "moments" or earliest.absorbed.sum() >= 100):
            spreads = [
                np.square(s).sum()
                for s in (shares, _shares(getattr(earliest, field), earliest.times)[1])
            ]
            expected = spreads[1] * earliest.times.sum() / late.times.sum()
            if (
                spreads[0]
                > 1.5 * expected * fdtri(freedom, freedom, 1 - _FALSE_ALARM)
                > 1e-24 * now**2
            ):
                return f"the replicas do not come together on {name}"
    return ""


def _shares(values: FloatArray, times: FloatArray) -> tuple[float, FloatArray]:
    """A time average, and each replica's contribution to its error."""
    mean = float(values.sum() / times.sum())
    return mean, (values - mean * times) / times.sum()

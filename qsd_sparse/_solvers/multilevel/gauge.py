"""Telling from the steps of an iteration how far it still is from its limit."""

import math

import numpy as np

_LEAST_REACH = 10.0
FAR = 1.0  # A step this long says nothing of the linear behaviour near the limit.


class Gauge:
    """The reach is the most steps' worth that the iterate was seen to travel after any step."""

    def __init__(self, floor: float) -> None:
        self.floor = floor  # A step that rounding alone can cause.
        self.least_reach = _LEAST_REACH
        self.steps: list[float] = []
        self._travels: list[float] = []
        self._least, self.waited = math.inf, 0  # Steps since the last one that halved the least.

    def record(self, step: float) -> None:
        """Note a step of the iteration itself."""
        self.steps.append(step)
        self._travels.append(step)
        halved = step < self._least / 2
        self._least, self.waited = (step, 0) if halved else (self._least, self.waited + 1)

    def extend(self, moved: float) -> None:
        """Note that acceleration carried the last step so much further."""
        self._travels[-1] += moved

    @property
    def reach(self) -> float:
        """The error of an iterate over its step."""
        steps, ahead = np.array(self.steps), np.cumsum(self._travels[::-1])[::-1]
        near = np.maximum.accumulate(steps[::-1])[::-1] < FAR
        return (ahead / np.maximum(steps, self.floor))[near].max(initial=self.least_reach).item()

    @property
    def error(self) -> float:
        """The estimated distance from the limit."""
        return (
            self.reach * max(self.steps[-1], self.floor / 10) if self.steps[-1] < FAR else math.inf
        )

    def remaining(self, target: float, window: int) -> float:
        """How many more steps the gain over the last `window` suggests."""
        if len(self.steps) <= window:
            return 0.0
        now, then = max(min(self.steps[-3:]), target), self.steps[-1 - window]
        return window * math.log(now / target) / math.log(then / now) if now < then else math.inf

"""How the decay rate responds to a parameter.

The first-order formula q A' u / (J q u) subtracts neighbouring entries of u, which agree to far
more digits than a float has when extinction is rare. Differences of log J have no such trouble,
because each is good to its last digits.
"""

import math
from collections.abc import Callable

from .._base import checks, collected_warnings, warn
from .._chain import Chain
from .._solve import solve


def sensitivity(
    build: Callable[[float], Chain], value: float, *, step: float | None = None, rtol: float = 1e-6
) -> float:
    """The derivative of the log decay rate with respect to a parameter.

    Parameters
    ----------
    build : function
        Gives the chain for a value of the parameter.
    value : float
    step : float, optional
        The first of the steps to either side, which are halved and extrapolated; by default a
        hundredth of the value.
    rtol : float
        Relative to the derivative, or to 1 / value if that is larger.
    """
    value, rtol = checks.finite("value", value), checks.positive("rtol", rtol)
    step = (abs(value) or 1) / 100 if step is None else checks.positive("step", step)
    scale, noise = 1 / (100 * step), 0.0

    def log_decay(parameter: float) -> float:
        nonlocal noise
        chain = build(parameter)
        with collected_warnings():  # What the solver misses is counted as noise.
            solution = solve(chain, rtol=1e-12, start="uniform")
        low, high = solution.bounds
        noise = max(noise, min(solution.error, math.log(high / low) if low else math.inf))
        return solution.log_decay_rate

    centre, error = log_decay(value), math.inf
    row: list[float] = []
    bends: list[float] = []
    for _ in range(8):
        above, below = log_decay(value + step), log_decay(value - step)
        earlier, row = row, [(above - below) / (2 * step)]
        for order, coarser in enumerate(earlier, start=1):
            row.append(row[-1] + (row[-1] - coarser) / (4**order - 1))
        bends.append((above - 2 * centre + below) / step)
        if len(earlier) > 1:
            # At a kink the central differences agree, but the bend does not fade with the step.
            kink = abs(16 * bends[-1] - 10 * bends[-2] + bends[-3]) / 7
            error = max(abs(row[-1] - earlier[-1]), kink) + noise / step
            if error <= rtol * max(abs(row[-1]), scale):
                return row[-1]
        step /= 2
    warn(
        f"The derivative is uncertain by {error:.1e}: the decay rate may not be smooth here. Try "
        "another step=."
    )
    return row[-1]

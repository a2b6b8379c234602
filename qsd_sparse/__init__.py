"""Quasi-stationary distributions and extinction times of absorbing Markov processes."""

from . import distributed, exact, models, montecarlo
from ._chain import Chain
from ._compare import Comparison, compare
from ._diffusion import Box, Diffusion, Mask, Region
from ._errors import AccuracyWarning, ConvergenceError, ModelError
from ._solution import Solution
from ._solve import solve
from .montecarlo import Estimate, simulate

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Box",
    "Chain",
    "Comparison",
    "ConvergenceError",
    "Diffusion",
    "Estimate",
    "Mask",
    "ModelError",
    "Region",
    "Solution",
    "compare",
    "distributed",
    "exact",
    "models",
    "montecarlo",
    "simulate",
    "solve",
]

"""Carrying a law through time: by single jumps, by squaring, or by long implicit steps."""

from .erlang import ErlangSteps
from .krylov import ImplicitStep, Projection
from .leaping import Leaps
from .projected import ABSORBED, FLUX, SURVIVAL
from .squaring import by_squaring
from .uniformisation import Jumper, poisson

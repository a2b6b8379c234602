"""Driving replicas of any process through a run."""

from .epochs import FORGETTING, Budget, Epoch, Run
from .random import below, bits, draw, exponential, uniform
from .replicas import (
    FLEMING_VIOT,
    PADDING,
    SIMULATIONS,
    SINGLE,
    SURVIVORS,
    UNIFORM,
    Process,
    Replicas,
)
from .snapshots import Pool, any_slot, free_slot

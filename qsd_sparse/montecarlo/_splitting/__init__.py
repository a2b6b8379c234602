"""Rare extinction by a weighted ensemble."""

from .ensemble import SPLITTING, Ensemble, check_method, replicas_for
from .mover import ALIVE, Mover, Swarm

"""Diffusions, their domains, and the chains that stand for them on a grid."""

from .diffusion import Diffusion, dynamics_of
from .mask import Mask
from .region import Box, Region

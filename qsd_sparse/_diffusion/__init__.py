"""Diffusions, their domains, and the chains that stand for them on a grid."""

from .diffusion import Diffusion
from .mask import Mask
from .region import Box, Region

__all__ = ["Box", "Diffusion", "Mask", "Region"]

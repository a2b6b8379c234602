"""The kinds of model that chains can only approach."""

from .diffusion import Box, Diffusion, Mask, Region, dynamics_of
from .model import Model, refinement_of, require_chain
from .refinement import Reading, settle
from .unbounded import Unbounded

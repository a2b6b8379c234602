"""Solving a model of any kind: choosing, refining and warning."""

from .chains import Completion, Job
from .entry import options_of, reading_of, solve

"""Rates that repeat in time."""

from .periodic import Periodic, timetable_of
from .slicing import Schedule, Slicing, Span
from .timetable import Timetable

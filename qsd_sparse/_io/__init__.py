"""Reading other people's files, and writing our own."""

from .export import export
from .reading import read
from .storage import load, save

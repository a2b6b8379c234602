"""The absorbing chain that every builder ends in and every solver starts from."""

from .chain import Chain

__all__ = ["Chain"]

"""The absorbing chain that every builder ends in and every solver starts from."""

from .chain import Chain, require_chain

__all__ = ["Chain", "require_chain"]

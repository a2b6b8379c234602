"""Compiling a user's functions into kernels."""

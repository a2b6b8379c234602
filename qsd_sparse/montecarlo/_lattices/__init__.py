"""Simulating a lattice chain whose states are not listed."""

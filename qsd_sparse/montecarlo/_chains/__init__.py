"""Simulating a chain whose states are listed."""

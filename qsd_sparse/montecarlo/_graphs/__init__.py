"""Simulating the contact process on a graph."""

"""Simulating a diffusion."""

"""Grids, axes, taps and tiles: small values and pure functions."""

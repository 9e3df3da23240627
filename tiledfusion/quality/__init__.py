"""Judging a fusion: indices, simulated scenes, and a comparison of methods."""

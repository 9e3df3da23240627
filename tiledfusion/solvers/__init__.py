"""Minimisers for the variational methods, on one tile."""

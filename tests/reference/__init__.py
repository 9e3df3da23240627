"""Slow, literal float64 versions of the formulas. They share no code with the package."""

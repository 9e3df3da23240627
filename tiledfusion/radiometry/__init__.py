"""Counts, radiance and reflectance."""

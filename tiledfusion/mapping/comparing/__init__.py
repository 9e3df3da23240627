"""Compares an image with a reference, site by site, for `alignment/matching.py`."""

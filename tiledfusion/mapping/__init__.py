"""Puts an image on a map, and cuts it to an area."""

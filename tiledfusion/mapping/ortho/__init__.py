"""Orthorectification: the map's grid, where its pixels lie in the image, and the resampling."""

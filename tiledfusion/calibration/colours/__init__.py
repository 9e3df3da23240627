"""Measures how a scene's bands relate to its pan, for the methods of `methods.robust`."""

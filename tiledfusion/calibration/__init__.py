"""Measures a scene's levels, and each band's shift and blur."""

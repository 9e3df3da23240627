"""Matches two images: the shift and the blur between them."""

"""Encodes an image's parts in each format, and joins them."""

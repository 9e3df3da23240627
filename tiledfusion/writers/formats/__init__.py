"""Encodes an image's parts in each format, and joins them."""

ZARR_ARRAY = "fused"  # the name of the pixels in a store

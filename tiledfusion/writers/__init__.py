"""Writes GeoTIFF, COG and Zarr: in parallel, resumably, and all or nothing."""

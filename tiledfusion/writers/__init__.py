"""Writes GeoTIFF, COG and Zarr: in parallel, resumably, and under the final name only when whole."""

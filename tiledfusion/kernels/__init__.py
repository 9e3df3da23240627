"""Compiled loops: arrays in, arrays out. Nothing here imports dask, xarray or rasterio."""

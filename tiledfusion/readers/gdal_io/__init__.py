"""How GDAL reaches files. All ctypes, and all private names of rasterio, are here."""

"""Datasets that open without rasterio's warning: sensor-level images have no transform."""

from rasterio.io import DatasetReader, DatasetWriter


def _is_georeferenced(_: object) -> bool:
    """rasterio asks this only before it warns. A warnings filter would act on every thread."""
    return True


class QuietReader(DatasetReader):
    _has_gcps_or_rpcs = _is_georeferenced


class QuietWriter(DatasetWriter):
    _has_gcps_or_rpcs = _is_georeferenced

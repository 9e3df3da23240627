"""Which of an array's attributes, coordinates and tags are still true after each kind of step."""

from collections.abc import Hashable
from enum import Flag, auto


class Step(Flag):
    FUSION = auto()
    MAP = auto()
    NEW_VALUES = auto()  # other units, or a picture
    FILE_TAG = auto()  # an attribute is written as a tag, unless the file has its own place for it
    BAND_TAG = auto()  # a tag of an input's band is carried to the output


DATE_PROVENANCE = "provenance"  # a cube's coordinate that says how each date was made
FACTS_TAG = "tiledfusion_acquisition"
# The coordinate that holds each band's RPCs and GCPs, as JSON, where they differ between bands.
BAND_MODELS = "sensor_model"
NODATA_LABELS = ("_FillValue", "nodata", "missing_value", "fill_value", "nodatavals")
# rioxarray's attributes for what the values mean, and others' for their range.
MEANING_ATTRIBUTES = ("scale_factor", "add_offset", "scales", "offsets", "units")
VALUE_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")

_GRID_LABELS = {
    *("GeoTransform", "transform", "bounds", "shape", "height", "width", "spec", "raster:bands"),
    *("_CRS", "crs", "epsg", "gsd", "res", "resolution", "resolution_xy", "spatial_resolution"),
}
# Some labels, and the steps that end them.
_ENDINGS = (
    (NODATA_LABELS, Step.FUSION | Step.NEW_VALUES),
    (("_FillValue", "nodata", "long_name", "units", "AREA_OR_POINT"), Step.FILE_TAG),
    (("_FillValue", "missing_value", "actual_range"), Step.BAND_TAG),
    (("scale_factor", "add_offset"), Step.NEW_VALUES | Step.FILE_TAG | Step.BAND_TAG),
    (("scales", "offsets", "units", "long_name", "band_tags", FACTS_TAG), Step.NEW_VALUES),
    (VALUE_RANGES, Step.NEW_VALUES),
    (("grid_mapping", "coordinates"), ~Step.NEW_VALUES),
    (("raster:bands", DATE_PROVENANCE), Step.FUSION),
    (("gcps", "rpcs", BAND_MODELS), Step.MAP),
)


def describes_grid(label: Hashable) -> bool:
    """Whether a label is true of one grid only."""
    return label in _GRID_LABELS or str(label).startswith("proj:")


def outlasts(label: Hashable, step: Step) -> bool:
    """A fusion keeps the pan's grid, so there the caller asks `describes_grid` of the MS's."""
    if str(label).startswith("STATISTICS_"):
        return False
    if step is Step.BAND_TAG and str(label).startswith("NETCDF_"):
        return False
    if step is Step.MAP and describes_grid(label):
        return False
    return not any(label in labels and step in steps for labels, steps in _ENDINGS)

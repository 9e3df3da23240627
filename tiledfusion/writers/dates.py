"""What `write` was handed, as one raster a date."""

import json
from dataclasses import replace

import xarray as xr

from tiledfusion.scene.foreign import labelled
from tiledfusion.scene.labelling.lasting import DATE_PROVENANCE
from tiledfusion.scene.labelling.value_labels import as_plain_numbers
from tiledfusion.scene.raster import PROVENANCE, Image, Raster, provenance_of_all_dates
from tiledfusion.scene.time_axis import TimeAxis


def dates_of(image: Image) -> tuple[list[Raster], TimeAxis | None]:
    """The rasters, and the time axis if there are several."""
    image = labelled(image, "image")
    axis = TimeAxis.of(image)
    if axis is None:
        return [Raster.of(_with_record_of_its_date(image), "image")], None
    if PROVENANCE in image.attrs:  # xr.concat keeps the first date's, calibration and all
        shared = provenance_of_all_dates(image.attrs[PROVENANCE])
        image = image.assign_attrs({PROVENANCE: json.dumps(shared)})
    return [Raster.of(date, "image") for date in axis.split(image)], axis


def labelled_for_all(dates: list[Raster]) -> Raster:
    """The first date, whose labels a cube is stored with, less those that another date has lost."""
    first = dates[0]
    if not first.is_changed and any(date.is_changed for date in dates):
        return replace(first, array=as_plain_numbers(first.array), is_changed=True)
    return first


def _with_record_of_its_date(image: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
    """A date that was selected from a fused cube gets the record that it would have alone."""
    record = image.coords.get(DATE_PROVENANCE)
    if PROVENANCE not in image.attrs or record is None or record.size != 1 or not record.item():
        return image
    return image.assign_attrs({PROVENANCE: record.item()})

"""`convert`: the later steps of `fuse`, on an image that needs no fusing."""

import json
import math
import os
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from tiledfusion.errors import InputError, notify
from tiledfusion.fusion.cubes import Cube
from tiledfusion.fusion.our_stores import is_our_store
from tiledfusion.fusion.pansharpen import PROVENANCE_VERSION
from tiledfusion.jobs import overview
from tiledfusion.jobs.request import region_of
from tiledfusion.jobs.settings.arguments import PathLike
from tiledfusion.jobs.settings.options import Options
from tiledfusion.jobs.steps.band_choice import chosen_bands
from tiledfusion.jobs.steps.finishing import stored
from tiledfusion.jobs.steps.record import RunRecord, recording_notices
from tiledfusion.jobs.steps.run import Output, Run
from tiledfusion.jobs.steps.stretching import without_second_stretch
from tiledfusion.jobs.steps.verdict import (
    Quality,
    quality_in,
    quality_of,
)
from tiledfusion.radiometry.lines import Radiometry
from tiledfusion.radiometry.units import to_units
from tiledfusion.readers.opening import open_lone_image
from tiledfusion.scene.data_types import Storage
from tiledfusion.scene.labelling.naming import with_band_names
from tiledfusion.scene.raster import PROVENANCE, SOURCE_FILES, Raster, provenance_in
from tiledfusion.writers.workspace.identity import Identity
from tiledfusion.writers.workspace.image import Parts

_TILE = 1024  # pixels a side. A file's own chunks may be strips as wide as the image.
_LEAVE_THE_IMAGE_ALONE = {
    "overwrite",
    "resume",
    "strict",
    "quiet",
    "verbose",
    "workers",
    "scheduler",
}


@recording_notices
def convert(*inputs: PathLike, output: PathLike, **keywords: Any) -> RunRecord:
    """`keywords` are as for `fuse`. Without `units`, the image keeps those that it has."""
    if len(inputs) != 1:
        raise InputError(
            f"convert takes one image, not {len(inputs)}. To sharpen an MS with a pan, use "
            "`tiledfusion fuse`. Any other file needs its option, such as --dem."
        )
    options = Options.of(**keywords)
    destination = Output.of(output, options)
    name = os.fspath(inputs[0])
    image = _opened(name, options)
    image = replace(image, array=with_band_names(image.array, options.band_names, "image"))
    if _wants_pan(options) and len(image.data) == 1:  # whatever its vendor calls it
        options = replace(options, bands=None)
    options = without_second_stretch(options, [image], name)
    # The limits of a picture are in counts.
    if options.stretch or keywords.get("units") == "counts":
        image = _in_counts(image)
    record = ConversionRun(name, image, options, destination).write()
    is_same_kind = PurePath(name).suffix.lower() == destination.path.suffix.lower()
    if record.is_written and is_same_kind and keywords.keys() <= _LEAVE_THE_IMAGE_ALONE:
        notify(
            "No option changes the image, so the output is only a copy. "
            "`tiledfusion convert --help` lists the options."
        )
    return record


def _wants_pan(options: Options) -> bool:
    return [name.lower() for name in options.bands or ()] == ["pan"]


def _opened(name: str, options: Options) -> Raster:
    if not is_our_store(name):
        source = open_lone_image(name, options.acquisition, _wants_pan(options))
        array = source.with_nodata(options.nodata).to_array()
        return Raster.of(array.assign_attrs({PROVENANCE: source.provenance}), "image")
    image, *later_dates = Cube.of(name).rasters
    if later_dates:
        raise InputError(
            f"{name} has {1 + len(later_dates)} dates, and convert takes one image. In Python, "
            "orthorectify, to_units and stretch take them all."
        )
    return image if options.nodata is None else Raster.of(image.array, "image", options.nodata)


def _in_counts(image: Raster) -> Raster:
    if not any(band.facts.converted_to for band in Radiometry.of_bands(image.array)):
        return image
    counts = to_units(stored(image, _floats_for(image)), "counts")
    record = _provenance_of(image)
    record.pop("units", None)
    return Raster.of(counts.assign_attrs({PROVENANCE: json.dumps(record)}), "image")


def _floats_for(image: Raster) -> Storage:
    return Storage(np.result_type(image.data.dtype, np.float32), math.nan)


def _provenance_of(image: Raster) -> dict[str, Any]:
    """A new one for an image that is not ours."""
    return {"format": PROVENANCE_VERSION} | provenance_in(image.array.attrs.get(PROVENANCE))


class ConversionRun(Run):
    def __init__(self, name: str, whole: Raster, options: Options, output: Output):
        self._whole, self._positions = whole, chosen_bands(whole.array, options)
        self._tile = options.tile or _TILE
        self._raster = whole if self._positions is None else whole.select(self._positions)
        window = region_of(options.window, whole.grid.shape, "image")
        super().__init__(options, self._raster, window, [name, *whole.files], output)

    def _identity(self) -> Identity:
        return {
            "inputs": [self._whole.data.name, repr(self._whole.nodata)],
            "bands": self._positions,
            "window": self._options.window,
            "tiles": self._tile,
        }

    def _source_quality(self) -> Quality:
        quality = quality_in(_provenance_of(self._whole)) or quality_of([], {})
        names = [band.name for band in self._image.bands]
        kept = [band for band in quality["bands"] if band["name"] in names]
        return quality if self._positions is None else quality | {"bands": kept}

    def _values_in_region(self) -> Raster:
        return self._raster.window(self._region)

    def _unfinished(self) -> xr.DataArray:
        part = self._values_in_region()
        image = stored(part, self._finishing.fused_as or _floats_for(part), self._tile)
        image.attrs[PROVENANCE] = json.dumps(self._provenance())
        image.encoding[SOURCE_FILES] = self._whole.files
        return image

    def _provenance(self) -> dict[str, Any]:
        """The image's own. Its record of a step that is taken again moves to a list."""
        record = _provenance_of(self._whole)
        if repeated := {key: record[key] for key in self._finishing.record if key in record}:
            record["earlier"] = [*record.get("earlier", []), repeated]
        return record

    def _task(self) -> str:
        return "Converting"

    def _summary(self, parts: Parts) -> str:
        return overview.of_conversion(self._whole, self._finishing, self._curve, parts)

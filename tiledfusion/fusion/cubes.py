"""Whatever a step after the fusion is given, as one raster a date; and its results as one array."""

import json
import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from tiledfusion.fusion.our_stores import is_our_store, open_store
from tiledfusion.readers.opening import open_image
from tiledfusion.scene.foreign import labelled
from tiledfusion.scene.labelling.lasting import DATE_PROVENANCE
from tiledfusion.scene.labelling.readable import with_readable_facts
from tiledfusion.scene.labelling.value_labels import vouched_for
from tiledfusion.scene.raster import PROVENANCE, Image, Raster, provenance_of_all_dates
from tiledfusion.scene.time_axis import TimeAxis
from tiledfusion.writers.dates import dates_of

ImageOrPath = Image | str | os.PathLike

_GIVE_ONE = "Open it with open_scene, and give one or their fusion."


def _opened(image: ImageOrPath, advice: str) -> Image:
    if not isinstance(image, str | os.PathLike):
        return image
    return open_store(image) if is_our_store(image) else open_image(image, advice).to_array()


@dataclass(frozen=True)
class Cube:
    """An array, a Dataset or a file, of one date or of several."""

    rasters: list[Raster]
    axis: TimeAxis | None

    @classmethod
    def of(cls, image: ImageOrPath, advice: str = _GIVE_ONE) -> "Cube":
        """`advice` is for a product that has several images."""
        rasters, axis = dates_of(labelled(_opened(image, advice), "image"))
        return cls(rasters if axis is None else list(map(_with_own_record, rasters)), axis)

    def each_date(self, step: Callable[[Raster], xr.DataArray]) -> list[xr.DataArray]:
        """The (band, y, x) result of `step` for each date."""
        if self.axis is None:
            return [with_readable_facts(step(self.rasters[0]))]
        results = []
        for position, raster in enumerate(self.rasters):
            with self.axis.naming_date(position):
                results.append(with_readable_facts(step(raster)))
        return results

    def joined(self, results: Sequence[xr.DataArray]) -> xr.DataArray:
        """The only result, or all as a (time, band, y, x) cube with each date's own labels."""
        if self.axis is None:
            return results[0]
        first, dimension = results[0], self.axis.dimension
        partial = [name for name in first.coords if any(name not in r.coords for r in results)]
        first = first.drop_vars(partial)
        by_date: dict[Hashable, xr.Variable] = {}
        for name, coordinate in first.coords.items():
            if name == "band" or not set(coordinate.dims) <= {"band"}:
                continue
            values = [result.coords[name].variable for result in results]
            if name in self.axis.coordinates or not all(map(values[0].equals, values)):
                by_date[name] = xr.Variable.concat(values, str(dimension))
        if DATE_PROVENANCE in by_date and PROVENANCE in first.attrs:
            records = [r[DATE_PROVENANCE].item() and r.attrs[PROVENANCE] for r in results]
            by_date[DATE_PROVENANCE] = xr.Variable([dimension], np.array(records, object))
        axis = replace(self.axis, coordinates=by_date)
        cube = axis.stacked([first, *results[1:]], is_kept=lambda name: True)
        if PROVENANCE in cube.attrs:
            cube.attrs[PROVENANCE] = json.dumps(provenance_of_all_dates(cube.attrs[PROVENANCE]))
        return vouched_for(cube)


def _with_own_record(date: Raster) -> Raster:
    record = date.array.coords.get(DATE_PROVENANCE)
    if PROVENANCE not in date.array.attrs or record is None or not record.item():
        return date
    return replace(date, array=date.array.assign_attrs({PROVENANCE: record.item()}))

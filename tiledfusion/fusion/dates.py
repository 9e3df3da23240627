"""A pan and an MS that may be cubes, as one scene a date; and the dates' results as a cube."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from tiledfusion.calibration.record import Calibration
from tiledfusion.errors import EmptyScene, InputError, notify
from tiledfusion.scene.data_types import Storage
from tiledfusion.scene.foreign import labelled
from tiledfusion.scene.labelling.lasting import DATE_PROVENANCE, describes_grid
from tiledfusion.scene.labelling.value_labels import SCENE_SAMPLE, STORED_DTYPE, STORED_NODATA
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import (
    PROVENANCE,
    SOURCE_FILES,
    Image,
    Raster,
    provenance_of_all_dates,
)
from tiledfusion.scene.time_axis import TimeAxis


def scene_of(pan: Image, ms: Image, nodata: float | None) -> Scene:
    """`Scene.of`, with advice for images that a loader has put on one grid."""
    try:
        return Scene.of(pan, ms, nodata)
    except InputError:
        if not _were_loaded_on_one_grid(Raster.of(pan, "pan"), Raster.of(ms, "MS")):
            raise
    raise InputError(
        "The MS has the pan's resolution: they were loaded onto one grid, or it is already "
        "sharpened. Load them separately, each at its native resolution: one call of "
        "odc.stac.load(items, bands=...) or stackstac.stack(items, assets=...) for the pan, and "
        "one for the MS."
    )


def _were_loaded_on_one_grid(pan: Raster, ms: Raster) -> bool:
    fine, coarse = pan.grid.transform, ms.grid.transform
    if ms.files or fine is None or coarse is None or not ms.grid.is_mapped:
        return False
    return bool(np.allclose((fine.a, fine.e), (coarse.a, coarse.e), atol=0))


@dataclass(frozen=True)
class Series:
    """The scenes of a pair of which at least one has several dates."""

    axis: TimeAxis
    scenes: list[Scene]

    @classmethod
    def of(cls, pan_image: Image, ms_image: Image, nodata: float | None) -> "Series | None":
        """None if neither image has several dates."""
        pan, ms = labelled(pan_image, "pan"), labelled(ms_image, "MS")
        pan_axis, ms_axis = TimeAxis.of(pan), TimeAxis.of(ms)
        axis = ms_axis or pan_axis
        if axis is None:
            return None
        if pan_axis and ms_axis:
            pan_axis.check_same_dates(ms_axis)
        else:
            notify(f"The {'pan' if ms_axis else 'MS'} has one date: it is used for all dates.")
        pans = pan_axis.split(pan) if pan_axis else [pan] * axis.length
        bands = ms_axis.split(ms) if ms_axis else [ms] * axis.length
        return cls(axis, [scene_of(*pair, nodata) for pair in zip(pans, bands, strict=True)])

    def measured(
        self,
        measure: Callable[[Scene], Calibration],
        after_date: Callable[[], object] = lambda: None,
    ) -> list[Calibration | None]:
        """Each date's calibration, and None for a date without a valid pixel."""
        calibrations: list[Calibration | None] = []
        for position, scene in enumerate(self.scenes):
            with self.axis.naming_date(position):
                try:
                    calibrations.append(measure(scene))
                except EmptyScene:
                    notify("No valid pixel is shared by the pan and the MS: the date is nodata.")
                    calibrations.append(None)
            after_date()
        if not any(calibrations):
            raise InputError(
                "No valid pixel is shared by the pan and the MS on any date. Check the nodata "
                "value, and the area that was loaded."
            )
        return calibrations

    def one_for_each_date(self, calibration: Any) -> list[Calibration | None]:
        """From a caller's list of calibrations, or one that is to serve all dates."""
        if not isinstance(calibration, list | tuple):
            return [calibration] * len(self.scenes)
        if len(calibration) != len(self.scenes):
            raise InputError(
                f"There are {len(calibration)} calibrations for {len(self.scenes)} dates. "
                "Select the same dates of both, or calibrate this cube."
            )
        if not any(calibration):
            raise InputError("Every date's calibration is None. Leave it out to measure them.")
        return list(calibration)

    def stacked(self, dates: Sequence[xr.DataArray | None]) -> xr.DataArray:
        """The fused dates as a (time, band, y, x) cube, in which None becomes nodata."""
        model = next(date for date in dates if date is not None)
        fill = model.attrs.get("_FillValue")
        if fill is None and any(date is None for date in dates):
            raise InputError(
                "A date has no calibration, and the result has no nodata value to fill it with. "
                "Give nodata, or leave the date out."
            )
        layers = [
            model.copy(deep=False, data=da.full_like(model.data, fill)) if date is None else date
            for date in dates
        ]
        cube = self.axis.stacked(layers, lambda name: not describes_grid(name))
        records = ["" if date is None else date.attrs[PROVENANCE] for date in dates]
        cube.coords[DATE_PROVENANCE] = (self.axis.dimension, np.array(records, object))
        cube.attrs[PROVENANCE] = json.dumps(provenance_of_all_dates(model.attrs[PROVENANCE]))
        cube.encoding[SOURCE_FILES] = list(model.encoding[SOURCE_FILES])
        cube.encoding.pop(SCENE_SAMPLE, None)  # it is of one date
        if STORED_DTYPE in cube.encoding and any(date is None for date in dates):
            # The other dates may have no gaps, and so no nodata value for `write` to store.
            stored = Storage.of(cube.encoding[STORED_DTYPE], cube.encoding[STORED_NODATA], True)
            cube.encoding[STORED_NODATA] = stored.nodata
        return cube

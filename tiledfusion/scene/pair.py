"""A pan and an MS that have been checked to belong together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np

from tiledfusion.errors import InputError
from tiledfusion.geometry.alignment import align
from tiledfusion.geometry.axes import Axes, Axis, cells_under
from tiledfusion.geometry.window import Window
from tiledfusion.graphs.cropping import cropped
from tiledfusion.graphs.windows import from_windows
from tiledfusion.scene.excerpt import Excerpt, Layout
from tiledfusion.scene.float_nodata import with_exact_nodata
from tiledfusion.scene.georeferencing import band_grids_of
from tiledfusion.scene.labelling.bands import band_names
from tiledfusion.scene.labelling.lasting import BAND_MODELS
from tiledfusion.scene.raster import SOURCE_FILES, Image, Raster
from tiledfusion.scene.rectification import rectified

_LEAST_RATIO = 1.05
_HUGE_NODATA = 1e30


@dataclass(frozen=True)
class Scene:
    pan: Raster
    ms: Raster
    layout: Layout

    @classmethod
    def of(cls, pan_image: Image, ms_image: Image, nodata: float | None = None) -> "Scene":
        pan, ms = Raster.of(pan_image, "pan", nodata), Raster.of(ms_image, "MS", nodata)
        check_roles(len(pan.data), len(ms.data), pan.label, ms.label)
        pan, ms = _with_exact_nodata(pan), _with_exact_nodata(ms)
        ms, axes = _aligned(pan, ms)
        ratio = min(axis.ratio for axis in axes)
        if ratio < 1 / _LEAST_RATIO:
            raise InputError(
                f"The {pan.label} is coarser than the {ms.label}: they look swapped. "
                "Give the pan first."
            )
        if not all(axis.covered() for axis in axes):
            raise InputError(
                f"The {pan.label} and the {ms.label} do not overlap. Check that they are of one "
                "scene, and their georeferencing."
            )
        if ratio < _LEAST_RATIO:
            raise InputError(
                f"The {ms.label} has the pan's resolution: it is already sharpened or resampled. "
                "Give the original MS bands, or use `tiledfusion convert` to map it as it is."
            )
        return cls(pan, ms, Layout(axes, pan.nodata, ms.nodata))

    def select(self, positions: Sequence[int]) -> "Scene":
        """Some of the bands, in one chunk."""
        return replace(self, ms=self.ms.select(positions))

    def window(self, window: Window, margin: float) -> "Scene":
        """Part of the pan, with the MS up to `margin` pan pixels round it."""
        cells = cells_under(self.layout.axes, window, margin)
        rows, columns = map(Axis.window, self.layout.axes, window, cells)
        return Scene(
            self.pan.window(window),
            self.ms.window(cells),
            replace(self.layout, axes=(rows, columns)),
        )

    @property
    def names(self) -> list[str]:
        return band_names(self.ms.array)

    @property
    def ratio(self) -> float:
        rows, columns = self.layout.axes
        return (rows.ratio * columns.ratio) ** 0.5

    @property
    def may_have_gaps(self) -> bool:
        rasters = (self.pan, self.ms)
        return self.layout.covered.shape != self.pan.grid.shape or any(
            raster.nodata is not None or raster.data.dtype.kind == "f" for raster in rasters
        )

    def excerpt(self, window: Window, margin: float) -> Any:
        """A delayed `Excerpt` of a pan window, with the MS up to `margin` pan pixels round it."""
        cells = cells_under(self.layout.axes, window, margin)
        pan, ms = cropped(self.pan.data, window, band=0), cropped(self.ms.data, cells)
        # Unoptimised, so that excerpts and tiles that need the same chunk share its key.
        whole = (part.rechunk(-1, method="tasks") for part in (pan, ms))
        blocks = (part.to_delayed(optimize_graph=False).item() for part in whole)
        return dask.delayed(_excerpt, pure=True)(*blocks, _Place(self.layout, window, cells))

    def excerpts(self, windows: Sequence[Window], margin: float) -> Any:
        """A delayed list of them, to be computed at once: its name differs each time."""
        places = []
        for window in windows:
            cells = cells_under(self.layout.axes, window, margin)
            place = _Place(self.layout, window, cells)
            places.append(((window, cells), partial(_excerpt_of_stacks, place=place)))
        return from_windows((self.pan.data, self.ms.data), places)


def _with_exact_nodata(raster: Raster) -> Raster:
    """For floats that another library read, whose huge nodata value may be tagged roughly."""
    is_huge = raster.nodata is not None and _HUGE_NODATA < abs(raster.nodata) < np.inf
    if not is_huge or raster.data.dtype.kind != "f" or SOURCE_FILES in raster.array.encoding:
        return raster
    data = raster.data.map_blocks(with_exact_nodata, raster.nodata, dtype=raster.data.dtype)
    return replace(raster, array=raster.array.copy(deep=False, data=data))


def _aligned(pan: Raster, ms: Raster) -> tuple[Raster, Axes]:
    """The MS on a regular grid that runs the same way as the pan's, and that grid's axes."""
    grids = band_grids_of(ms.array) if BAND_MODELS in ms.array.coords else [ms.grid]
    alignment = align(pan.grid, grids)
    ms = replace(ms, array=ms.array.drop_vars(BAND_MODELS, errors="ignore"), grid=alignment.grid)
    if fields := alignment.fields:
        ms = rectified(ms, alignment.grid, fields * len(ms.data) if len(fields) == 1 else fields)
    axes = []
    for name, axis in zip("yx", alignment.axes, strict=True):
        if axis.ratio < 0:
            ms = replace(ms, array=ms.array.isel({name: slice(None, None, -1)}))
        axes.append(axis.forwards())
    return ms, (axes[0], axes[1])


@dataclass(frozen=True)
class _Place:
    layout: Layout
    pan: Window
    ms: Window


def _excerpt(pan: np.ndarray, ms: np.ndarray, place: _Place) -> Excerpt:
    return Excerpt.of(place.layout, pan, place.pan, ms, place.ms)


def _excerpt_of_stacks(pan: np.ndarray, ms: np.ndarray, place: _Place) -> Excerpt:
    return _excerpt(pan[0], ms, place)


def check_roles(pan_bands: int, ms_bands: int, pan_label: str, ms_label: str) -> None:
    if pan_bands != 1:
        advice = "they look swapped. Give the pan first" if ms_bands == 1 else "it must have one"
        raise InputError(
            f"The {pan_label} has {pan_bands} bands and the {ms_label} has {ms_bands}: {advice}."
        )

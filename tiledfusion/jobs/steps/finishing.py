"""What follows the fusion, or the reading of an image: map, area, units and picture."""

from __future__ import annotations

import json
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from tiledfusion import mapping
from tiledfusion.errors import InputError, notices_to, notify
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.window import Window
from tiledfusion.jobs.settings.options import Options
from tiledfusion.jobs.steps.unfinished import Unfinished
from tiledfusion.mapping.alignment.record import ALIGNMENT, MeasuredAlignment
from tiledfusion.picture.limits import in_units
from tiledfusion.picture.stretch import stretched, units_held
from tiledfusion.picture.tone_curve import Curve
from tiledfusion.radiometry.units import check_units, to_units
from tiledfusion.scene.data_types import Storage
from tiledfusion.scene.labelling.bands import bands_of
from tiledfusion.scene.labels import with_values
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import PROVENANCE, SOURCE_FILES, Raster
from tiledfusion.writers.workspace.image import converted

if TYPE_CHECKING:
    import shapely

    from tiledfusion.mapping.area.area import Area
    from tiledfusion.mapping.area.map_part import MapPart
    from tiledfusion.mapping.ortho.given_grid import GivenGrid
    from tiledfusion.mapping.ortho.map_plan import MapPlan


def stored(raster: Raster, storage: Storage, tile: int | None = None) -> xr.DataArray:
    """The same values in another type, with another nodata value, and in chunks of `tile`."""
    data = raster.data.rechunk((-1, tile, tile)) if tile else raster.data
    meta = np.empty((0, 0, 0), storage.dtype)
    data = data.map_blocks(converted, raster.nodata, storage, meta=meta)
    image = with_values(raster.array, data, bands_of(raster.array), storage)
    if storage.nodata is None:
        del image.attrs["_FillValue"]
    return image


class Finishing:
    """One image's finishing, checked and planned from its metadata alone."""

    def __init__(
        self,
        options: Options,
        source: Scene | Raster,
        window: Window,
        alignment: MeasuredAlignment | None = None,
    ):
        """`source` is a scene to fuse, or an image. `window` is the part of its pan or pixels
        that is asked for."""
        self._options, self._image = options, Unfinished(source)
        self.alignment = alignment
        self.limits = options.limits and in_units(options.limits, units_held(self._image.bands))
        self._source_grid = self._corrected(self._image.grid)
        self._outline: shapely.Geometry | None = None  # in the output's pixels
        self.map: MapPlan | None = None
        self._shown: Window | None = None  # the pan's pixels, if a map resamples only some
        self._is_whole = (
            not (options.area or options.like) and window.shape == self._source_grid.shape
        )
        if options.on_map:
            part = self._map_part(options.area, window, options.like)
            self.map, self._outline = part.plan, part.outline
            self._shown = None if self._is_only_cut(part.plan) else part.window
            window = part.source_window()
        elif options.area:
            grid = self._source_grid.window(window)
            window = self._window_of_area(options.area, grid).moved(*window.corner)
        self.region = window  # the pan's pixels that are fused
        self.grid = self.map.grid if self.map else self._source_grid.window(window)
        self.storage = self._storage_for(options.dtype)  # the output's
        if options.physical_units:
            check_units(self._image.bands, options.physical_units)

    def _corrected(self, grid: Grid, corner: tuple[int, int] = (0, 0)) -> Grid:
        """`grid` is that of the image, or of its window from this corner."""
        if self.alignment is None:
            return grid
        return self.alignment.correction.from_corner(*corner).applied_to(grid)

    def _storage_for(self, dtype: DTypeLike | None) -> Storage:
        plain = self._image.storage(dtype)
        if self._options.stretch:
            if dtype is not None and plain.dtype != np.uint8:
                raise InputError(f"--stretch gives uint8, not {plain.dtype}. Leave --dtype out.")
            return Storage.of("uint8", 0, may_have_gaps=True)
        if self._options.physical_units:
            return Storage.of("float32" if dtype is None else dtype, None, may_have_gaps=True)
        if self._outline is not None or (self.map and not self._is_only_cut(self.map)):
            return Storage.of(plain.dtype, plain.nodata, may_have_gaps=True)
        return plain

    def _is_only_cut(self, plan: MapPlan) -> bool:
        """Whether the map is a window of the pan's own."""
        masks_a_window = plan.covered is not None and self._options.window is not None
        return not masks_a_window and plan.corner_in(self._source_grid) is not None

    def _map_part(
        self, area: Area | None, window: Window | None, like: GivenGrid | None
    ) -> MapPart:
        options = self._options
        return mapping.MapPart.of(
            self._source_grid,
            area,
            window,
            self._image.ground_height,
            dem=options.dem,
            height=options.height,
            geoid="auto" if options.geoid is None else options.geoid,
            crs=options.crs,
            resolution=options.resolution,
            like=like,
        )

    def footprint(self) -> dict[str, Any] | None:
        """The whole scene's, on the map's terrain. A run on a part does not read all of that."""
        plan, height = self.map, self._image.ground_height
        if plan is None or plan.terrain is None:
            return mapping.footprint(mapping.Placement.of(self._source_grid), height)
        if not self._is_whole and plan.terrain.spacing is not None:
            if not self._options.only_describes:
                return None
            with notices_to(lambda *_: None):  # they would be about ground that is not mapped
                plan = self._map_part(None, None, None).plan
        return mapping.footprint(plan.placement, height, plan.terrain)

    def _window_of_area(self, area: Area, grid: Grid) -> Window:
        """Also keeps the area's outline, counted from that window's corner."""
        outline = area.outline_in(mapping.Placement.of(grid), self._image.ground_height)
        window = mapping.window_round(outline)
        if area.has_outline:
            from shapely import affinity

            self._outline = affinity.translate(outline, -window.columns.start, -window.rows.start)
        return window

    @property
    def _changes_values(self) -> bool:
        return bool(self.map) or self._outline is not None or not self._options.keeps_counts

    @property
    def fused_as(self) -> Storage | None:
        """How the fusion is to give its values. None is floats, so that they are rounded once."""
        return None if self._changes_values else self.storage

    @property
    def files(self) -> list[str]:
        readers = [self._options.area, self.map.terrain if self.map else None, self._options.like]
        return [
            name for reader in (*readers, self._options.control) if reader for name in reader.files
        ]

    @property
    def files_of_tasks(self) -> tuple[str, ...]:
        """Those that every worker must see."""
        return self.map.terrain.files_of_tasks if self.map and self.map.terrain else ()

    @property
    def record(self) -> dict[str, Any]:
        """All that the finishing adds to what the pixels depend on. Empty if there is none."""
        record: dict[str, Any] = {"map": self.map.record} if self.map else {}
        if self._shown:  # an earlier release's window, with other edges, has no such key
            record["map"]["window"] = [*self._shown.corner, *self._shown.shape]
        if self.alignment:
            record[ALIGNMENT] = self.alignment.record
        if self._options.area:
            record["area"] = self._options.area.record
        if self._options.physical_units:
            record["units"] = self._options.physical_units
        if self._options.stretch:
            record["stretch"] = True
        if self.limits:
            record["limits"] = self.limits.record
        return record

    @property
    def doubts(self) -> list[str]:
        """The reasons why the output may be misplaced."""
        of_terrain = mapping.terrain_doubts(self.map, self._outline) if self.map else []
        return of_terrain + (self.alignment.record.get("doubts", []) if self.alignment else [])

    def notice_if_off_map(self) -> None:
        grid = self.grid
        if (grid.crs and grid.is_mapped) or not (grid.rpcs or grid.gcps):
            return
        state = "The output keeps the sensor's geometry, so it lies on no map"
        if self._options.area and grid.rpcs:
            state += f", and the area is placed as if at {self._image.ground_height:.0f} m"
        notify(f"{state}. To put it on one, add --ortho{', best with --dem' * bool(grid.rpcs)}.")

    def applied_to(self, fused: xr.DataArray, curve: Curve | None) -> xr.DataArray:
        """The lazy output, from the fusion of `region` that `fused_as` describes.

        A picture without a `curve` fits its own when it is computed.
        """
        if not self.record:
            return fused
        image = fused
        if self.map:
            top, left = self.region.corner
            shown = self._shown and self._shown.moved(-top, -left)
            corrected = partial(self._corrected, corner=(top, left))
            image = mapping.on_map(
                Raster.of(fused, "result"), self.map, shown=shown, corrected=corrected
            )
        if self._changes_values:
            image = self._with_final_values(image, curve)
        if self._outline is not None:
            image = mapping.cut_to(image, self._outline, self.storage)
        image = image.assign_attrs(
            {PROVENANCE: json.dumps(json.loads(image.attrs[PROVENANCE]) | self.record)}
        )
        image.encoding[SOURCE_FILES] = [*fused.encoding[SOURCE_FILES], *self.files]
        return image

    def _with_final_values(self, image: xr.DataArray, curve: Curve | None) -> xr.DataArray:
        """From counts in float32 to the output's type. This is the only rounding."""
        if self._options.stretch:
            return stretched(Raster.of(image, "result"), [1, 2, 3], curve)
        if self._options.physical_units:
            return to_units(image, self._options.physical_units, dtype=self.storage.dtype)
        return stored(Raster.of(image, "result"), self.storage)

"""All that is settled, and checked, before maps are joined; and the lazy mosaic."""

import json
import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from numbers import Integral
from pathlib import PurePath
from typing import Any

import dask.array as da
import numpy as np
import shapely
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray

from tiledfusion.errors import InputError, notify
from tiledfusion.fusion.pansharpen import PROVENANCE_VERSION
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.window import Window
from tiledfusion.graphs.merging import Recipe, merged_blocks
from tiledfusion.mapping.mosaic import values
from tiledfusion.mapping.mosaic.balancing import fit_lines
from tiledfusion.mapping.mosaic.blending import MosaicTile
from tiledfusion.mapping.mosaic.layers import Layer, chunks_of, hull, lattice_of
from tiledfusion.mapping.mosaic.overlaps import sample_overlaps
from tiledfusion.mapping.ortho.given_grid import GivenGrid
from tiledfusion.redaction import redacted
from tiledfusion.scene.data_types import Storage
from tiledfusion.scene.georeferencing import with_grid
from tiledfusion.scene.labelling.bands import band_coordinates
from tiledfusion.scene.labelling.value_labels import STORED_DTYPE, STORED_NODATA, vouched_for
from tiledfusion.scene.raster import PROVENANCE, SOURCE_FILES, Raster

_RECORD_VERSION = 1
_TILE = 1024  # pixels a side
_DEFAULT_FEATHER = 64  # pixels
_WIDEST_FEATHER = _TILE  # so that a tile needs no more than its neighbours' ground
_MOST_PIXELS = 1e11


def _checked_feather(feather: Any) -> int:
    if feather is None:
        return _DEFAULT_FEATHER
    is_whole = isinstance(feather, Integral) or (isinstance(feather, float) and feather % 1 == 0)
    if isinstance(feather, bool) or not is_whole or not 0 <= feather <= _WIDEST_FEATHER:
        raise InputError(
            f"The feather must be a whole number of pixels from 0 to {_WIDEST_FEATHER}, not "
            f"{feather!r}."
        )
    return int(feather)


def _box(window: Window) -> shapely.Geometry:
    rows, columns = window
    return shapely.box(columns.start, rows.start, columns.stop, rows.stop)


@dataclass(frozen=True, eq=False)
class MosaicPlan:
    """Lines are (map, gain or offset, band). They lead from a map's samples to the mosaic's."""

    rasters: list[Raster]  # from the top down, with the mosaic's bands
    layers: list[Layer]
    lattice: Grid
    window: Window  # the mosaic's, on the lattice
    feather: int
    plain_lines: NDArray  # without balancing
    files: list[str]

    @classmethod
    def of(
        cls,
        maps: Sequence[Raster],
        like: GivenGrid | None,
        feather: Any,
        bands: Sequence[int] | None = None,
    ) -> "MosaicPlan":
        """`bands` are positions in the first map. No pixel is read."""
        feather = _checked_feather(feather)
        chosen = range(len(maps[0].array)) if bands is None else bands
        rasters = [values.with_bands_of(maps[0], chosen, raster) for raster in maps]
        lines = values.lines_to_first(rasters)
        lattice = like.grid if like else lattice_of(maps[0].grid)
        layers = [Layer.of(number, raster, lattice) for number, raster in enumerate(rasters)]
        window = Window.of(*lattice.shape) if like else hull([layer.window for layer in layers])
        if like and not any(all(layer.window.overlap(window)) for layer in layers):
            raise InputError(f"{like.label} misses all the maps. Give one that covers some.")
        if math.prod(window.shape) > _MOST_PIXELS:
            raise InputError(
                f"The mosaic would be {window.shape[1]:,} × {window.shape[0]:,} pixels. Is one of "
                "the maps of another place? Leave it out, or choose a grid with --like."
            )
        files = [name for source in (*maps, like) if source for name in source.files]
        return cls(rasters, layers, lattice, window, feather, lines, files)

    @property
    def floats(self) -> Storage:
        """Holds every map's values exactly."""
        dtypes = [raster.data.dtype for raster in self.rasters]
        return Storage(np.result_type(np.float32, *dtypes), math.nan)

    @property
    def _has_floats(self) -> bool:
        return any(raster.data.dtype.kind == "f" for raster in self.rasters)

    @property
    def storage(self) -> Storage:
        """In a file."""
        covered = shapely.union_all([_box(layer.window) for layer in self.layers])
        has_gaps = not covered.covers(_box(self.window)) or any(
            layer.data.dtype.kind == "f" for layer in self.layers
        )
        return values.storage_of(self.rasters, self.plain_lines, has_gaps)

    def balanced_lines(self, progress: bool = False) -> NDArray:
        """Reads a sample of the overlaps."""
        lines, unbalanced = fit_lines(sample_overlaps(self.layers, progress), self.plain_lines)
        if unbalanced:
            labels = [f"the {self.rasters[number].label}" for number in unbalanced]
            notify(
                "No overlap with like ground leads from the first map to "
                f"{', '.join(labels[:3])}{f' and {len(labels) - 3} more' * (len(labels) > 3)}, "
                "so the balancing does not tie them together, and a join may show."
            )
        return lines

    def recorded_lines(self, provenance: dict[str, Any]) -> NDArray | None:
        """Those of an earlier run, if they suit these maps."""
        record = provenance.get("mosaic") or {}
        if record.get("format") != _RECORD_VERSION or not record["balanced"]:
            return None
        lines = np.array([[each["gain"], each["offset"]] for each in record["maps"]])
        return lines if lines.shape == self.plain_lines.shape else None

    def _record(self, lines: NDArray, is_balanced: bool) -> dict[str, Any]:
        maps = []
        for raster, layer, (gains, offsets) in zip(self.rasters, self.layers, lines, strict=True):
            source = raster.array.encoding.get("source")
            name = PurePath(redacted(str(source)).partition("?")[0]).name if source else None
            line = {"gain": gains.tolist(), "offset": offsets.tolist()}
            maps.append({"name": name, "resampled": layer.is_resampled, **line})
        settings: dict[str, Any] = {"feather": self.feather, "balanced": is_balanced}
        if all(dates := list(map(values.dates_of_map, self.rasters))):
            settings["dates"] = [end(map(end, dates)).isoformat() for end in (min, max)]
        return {"format": _RECORD_VERSION, **settings, "maps": maps}

    @property
    def inputs(self) -> list[Any]:
        """What the pixels take from each map."""
        return [[layer.data.name, str(layer.nodata), layer.window.corner] for layer in self.layers]

    def _pixels(self, lines: NDArray, storage: Storage, window: Window) -> da.Array:
        lines = lines.astype(self.floats.dtype)
        rows, columns = ([s[i : i + _TILE] for i in range(0, len(s), _TILE)] for s in window)
        recipes: dict[tuple[int, int], Recipe] = {}
        for i, j in np.ndindex(len(rows), len(columns)):
            place = Window(rows[i], columns[j])
            tile = MosaicTile.of(place, self.layers, lines, self.feather, storage)
            recipes[i, j] = tile, chunks_of(tile.cutouts)
        known_by = self.inputs, lines.tolist(), astuple(storage), window, self.feather
        return merged_blocks(
            [layer.data for layer in self.layers],
            recipes,
            name=f"mosaic-{tokenize(repr(known_by))}",
            chunks=((lines.shape[2],), tuple(map(len, rows)), tuple(map(len, columns))),
            dtype=storage.dtype,
        )

    def image(
        self, balanced: NDArray | None, storage: Storage | None = None, part: Window | None = None
    ) -> xr.DataArray:
        """The lazy mosaic, or a `part` of it, with the `balanced` lines or else the plain ones.

        By default it holds floats if any map does, and is rounded only when it is written.
        """
        lines, in_file = self.plain_lines if balanced is None else balanced, self.storage
        is_unrounded = storage is None and self._has_floats and in_file.dtype.kind != "f"
        storage = self.floats if is_unrounded else storage or in_file
        window = part.moved(*self.window.corner) if part else self.window
        keeps_values = bool(np.all(lines == [[1], [0]]))
        record = {"format": PROVENANCE_VERSION, "mosaic": self._record(lines, balanced is not None)}
        image = xr.DataArray(
            self._pixels(lines, storage, window),
            band_coordinates(values.bands_of_mosaic(self.rasters, keeps_values)),
            ("band", "y", "x"),
            "mosaic",
            {PROVENANCE: json.dumps(record)},
        )
        image = with_grid(image, self.lattice.window(window))
        if storage.nodata is not None:
            image.attrs["_FillValue"] = storage.fill
        if is_unrounded:
            image.encoding |= {STORED_DTYPE: in_file.dtype.name, STORED_NODATA: in_file.nodata}
        image.encoding[SOURCE_FILES] = self.files
        return vouched_for(image)

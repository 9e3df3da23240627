"""Finds and opens the rasters under a scene, among the files, folders and arrays that are given."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import xarray as xr

from tiledfusion.errors import InputError, notices_to, notify
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.window import Window
from tiledfusion.mapping.terrain import folder
from tiledfusion.mapping.terrain.header import Header, VrtMember
from tiledfusion.mapping.terrain.height_raster import HeightRaster, HeightSource
from tiledfusion.mapping.terrain.meaning import HeightRange
from tiledfusion.mapping.terrain.posts import Bounds, Posts, missed
from tiledfusion.readers.gdal_io.names import is_named_vrt, is_zarr
from tiledfusion.readers.opening import files_in
from tiledfusion.redaction import redacted
from tiledfusion.scene.limits import MOST_PIXELS_A_SIDE
from tiledfusion.scene.time_axis import spatial_dimensions
from tiledfusion.storage.address import is_address

Dem = HeightSource | Sequence[HeightSource]

_DEEPEST_VRT = 8  # a VRT may name itself


class HeightSources:
    """It remembers each header, as a scene's ground is found in several rounds."""

    def __init__(self, given: Dem, role: str, expected: HeightRange | None = None):
        """`expected` is the range of the scene's RPCs."""
        several = given if isinstance(given, list | tuple) else [given]
        self._sources: list[Any] = [
            os.fspath(item) if isinstance(item, os.PathLike) else item for item in several
        ]
        if not several or not all(isinstance(item, str | xr.DataArray) for item in self._sources):
            raise InputError(f"The {role} must be a path, a DataArray, or a list of one or more.")
        self.role, self.expected = role, expected
        self._header, self._files_in = cache(self._read_header), cache(_files_in)

    @property
    def label(self) -> str:
        first, *others = self._sources
        name = f" {redacted(first)}" if isinstance(first, str) else ""
        return f"The {self.role}{name}" + (f" (with {len(others)} more)" if others else "")

    def under(self, bounds: Bounds) -> list[HeightRaster]:
        """In their order of precedence. There is at least one."""
        notices: dict[str, None] = {}  # many tiles may give the same
        with notices_to(lambda message, _: notices.setdefault(message)):
            rasters = [raster for item in self._sources for raster in self._rasters(item, bounds)]
        for message in notices:
            notify(message)
        if not rasters:
            raise missed(self.label, bounds)
        return rasters

    def _rasters(self, source: str | xr.DataArray, bounds: Bounds) -> list[HeightRaster]:
        if not isinstance(source, str):
            parts = _within_limits(source, self.role, bounds)
            arrays = (
                HeightRaster.of_array(part, self.role, bounds, self.expected) for part in parts
            )
            return [raster for raster in arrays if raster.posts.under(bounds)]
        label = self._label_of(source)
        if (files := self._files_in(source)) is None:
            return self._opened(self._header(source), label, bounds)
        if not files:
            raise InputError(
                f"{label} is a folder without rasters. If it has archives, unpack them."
            )
        rasters = []
        for header in map(self._header, folder.near(bounds, files, self._header)):
            if header.grid.transform and header.dtypes[0] != "uint8" and len(header.dtypes) < 3:
                rasters += self._opened(header, label, bounds)
            else:
                notify(f"{label} holds {header.path}, which is an image, and is left out.")
        # To a tenth of a metre, so that rounding does not reorder the tiles of one series.
        return sorted(rasters, key=lambda raster: round(raster.posts.spacing(*bounds[:2]), 1))

    def _label_of(self, path: str) -> str:
        return f"The {self.role} {redacted(path)}"

    def _read_header(self, path: str) -> Header:
        try:
            return Header.of(path)
        except InputError as error:
            advice = " For several tiles, give their folder." if "*" in redacted(path) else ""
            raise InputError(f"The {self.role} cannot be used. {error}{advice}") from error

    def _opened(self, header: Header, label: str, bounds: Bounds) -> list[HeightRaster]:
        """The file if it is under the bounds; or a VRT's tiles, if it misstates them."""
        own_label = self._label_of(header.path)
        if not (parts := Posts.of(header.grid, own_label).under(bounds)):
            return []
        meaning, covered = header.meaning, None
        members = _members_in(header, parts)
        tiles = [tile for member in members for tile in self._plain_tiles(header, member, parts)]
        meanings = [meaning.completed_by(tile.meaning) for tile in tiles]
        hides_voids = header.piece.nodata is None and any(member.is_masked for member in members)
        if len({each.essence for each in meanings}) > 1 or (hides_voids and tiles):
            if all(tile.grid.crs for tile in tiles):  # in a VRT the last wins
                return [r for tile in tiles[::-1] for r in self._opened(tile, label, bounds)]
            if not hides_voids:
                raise InputError(f"{own_label} joins tiles of several units. Give each a CRS.")
        if header.members:
            covered = self._covered(header, parts)
        try:
            file = header.source([member.path for member in members])
        except InputError as error:
            raise InputError(f"The {self.role} cannot be used. {error}") from error
        stored = HeightRaster.of_file(file, own_label, covered)
        meaning = meanings[0] if meanings else meaning
        return [stored.in_metres(file.bands[0], meaning, label, bounds, self.expected)]

    def _plain_tiles(
        self, vrt: Header, member: VrtMember, parts: list[Window], depth: int = 0
    ) -> list[Header]:
        """The files whose numbers a VRT passes on unchanged, through this member."""
        if not member.is_plain or depth > _DEEPEST_VRT:
            return []
        try:
            tile = self._header(member.path)
        except InputError:  # it matters only if its pixels are read, which reports it
            return []
        if (tile.band.scale, tile.band.offset) != (vrt.band.scale, vrt.band.offset):
            return []
        if not tile.members or tile.band.unit:
            return [tile]
        inner = [_through(member, each) for each in tile.members]
        return [
            found
            for each in _members_in(replace(tile, members=tuple(inner)), parts)
            for found in self._plain_tiles(tile, each, parts, depth + 1)
        ]

    def _covered(self, vrt: Header, parts: list[Window], depth: int = 0) -> list[Window]:
        """Where a VRT has sources, in these parts of it."""
        windows = []
        for member in _members_in(vrt, parts):
            inner: tuple[VrtMember, ...] = ()
            if is_named_vrt(member.path) and depth < _DEEPEST_VRT:
                inner = tuple(_through(member, each) for each in self._header(member.path).members)
            if inner:
                windows += self._covered(replace(vrt, members=inner), parts, depth + 1)
            else:
                windows.append(member.window)
        return windows


def _within_limits(array: xr.DataArray, role: str, bounds: Bounds) -> list[xr.DataArray]:
    """The array; or if it is larger than an image may be, its parts under the bounds."""
    if max(array.shape, default=0) <= MOST_PIXELS_A_SIDE:
        return [array]
    y, x = spatial_dimensions(array)
    grid = Grid((array.sizes[y], array.sizes[x]), array.rio.transform(recalc=True), array.rio.crs)
    parts = Posts.of(grid, f"The {role}").under(bounds)
    return [array.isel(dict(zip((y, x), part.slices, strict=True))) for part in parts]


def _through(outer: VrtMember, inner: VrtMember) -> VrtMember:
    """A member of a VRT that is itself the member `outer`, placed in the outer VRT."""
    left, top, width, height = outer.place
    x, y, columns, rows = outer.taken or (0, 0, width, height)
    across, down = width / columns, height / rows
    place = (
        left + (inner.place[0] - x) * across,
        top + (inner.place[1] - y) * down,
        inner.place[2] * across,
        inner.place[3] * down,
    )
    return replace(inner, place=place)


def _members_in(vrt: Header, parts: list[Window]) -> list[VrtMember]:
    return [each for each in vrt.members if any(all(each.window.overlap(part)) for part in parts)]


def _files_in(path: str) -> list[str] | None:
    """A folder's rasters. None for a file, or for a folder that is one raster."""
    if is_address(path):
        may_be_folder = path.endswith("/") or not Path(redacted(path)).suffix
        return (folder.rasters_among(files_in(path)) or None) if may_be_folder else None
    if not os.path.isdir(path) or is_zarr(path) or Path(path, "hdr.adf").exists():  # noqa: PTH112
        return None
    walk = os.walk(path, followlinks=True)
    return folder.rasters_among(
        [f"{Path(root)}/{name}" for root, _, names in walk for name in names]
    )

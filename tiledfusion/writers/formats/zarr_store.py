"""Zarr, in format 2: the GDAL in rasterio's wheels cannot read zarr-python's format 3.

xarray writes the metadata and coordinates. Chunks are written here, so that their checksums are
of the bytes that were meant, and so that a damaged chunk is replaced without being read.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numcodecs
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tiledfusion.errors import notify
from tiledfusion.geometry.grid import is_rotated
from tiledfusion.redaction import redacted
from tiledfusion.scene.georeferencing import with_grid, with_public_rpcs
from tiledfusion.scene.labelling.acquisition import REFLECTANCE_UNIT, facts_of
from tiledfusion.scene.labelling.bands import band_coordinates
from tiledfusion.scene.time_axis import TimeAxis
from tiledfusion.storage.overlapping import in_order
from tiledfusion.writers.formats import ZARR_ARRAY
from tiledfusion.writers.formats.sink import BEST_COMPRESSION, Sink
from tiledfusion.writers.workspace.image import Index
from tiledfusion.writers.workspace.store import Location
from tiledfusion.writers.workspace.workspace import checksum

CHUNK = 512  # pixels a side
CODECS = {"deflate": numcodecs.Zlib(1), "zstd": numcodecs.Zstd(1), "none": None}
_ARRAY_METADATA = (".zarray", ".zattrs")


@dataclass(frozen=True, eq=False)
class ZarrStore(Sink):
    """With an `axis`, the sink of one date. Any date's `begin` and `finish` act on the store."""

    compress: str
    axis: TimeAxis | None

    @property
    def _path(self) -> Location:
        return self.workspace.folder / "image.zarr"

    def space_needed(self, share_left: float) -> tuple[float, float]:
        most = self.image.nbytes * share_left * (1 if self.axis is None else self.axis.length)
        return most * (1 if self.compress == "none" else BEST_COMPRESSION), most

    def _template(self) -> xr.DataArray:
        """The stored array's shape and coordinates. Its pixels are never computed."""
        image = self.image
        pixels = da.empty(image.shape, dtype=image.storage.dtype, chunks=-1)
        array = with_grid(
            xr.DataArray(pixels, band_coordinates(image.bands), ("band", "y", "x")), image.grid
        )
        array = with_public_rpcs(array)
        for name, coordinate in list(array.coords.items()):
            if coordinate.dtype.kind == "O":  # GDAL reads only strings of fixed length
                array.coords[name] = (
                    coordinate.dims,
                    np.array(coordinate.to_numpy().tolist(), str),
                )
        if self.axis is None:
            return array
        dates = {name: _storable(variable) for name, variable in self.axis.coordinates.items()}
        return array.expand_dims({self.axis.dimension: self.axis.length}).assign_coords(dates)

    def _with_scale_for_readers(self, array: xr.DataArray) -> xr.DataArray:
        """Packed units get CF's attributes, which hold one scale. Counts are read as counts."""
        bands = self.image.bands
        first = array if self.axis is None else array.isel({self.axis.dimension: 0})
        is_reflectance = all(band.unit == REFLECTANCE_UNIT for band in bands)
        if not is_reflectance and not facts_of(first).converted_to:
            return array
        scales = np.unique(array.coords.get("scale", 1.0))
        offsets = np.unique(array.coords.get("offset", 0.0))
        if len(scales) > 1 or len(offsets) > 1:
            notify(
                "The bands or dates differ in scale or offset, and readers of Zarr apply only one. "
                "Apply the store's coordinates scale and offset yourself, or write float32."
            )
            return array
        if (scales[0], offsets[0]) == (1, 0):
            return array
        array = array.drop_vars(["scale", "offset"], errors="ignore")  # or they would apply twice
        return array.assign_attrs(scale_factor=float(scales[0]), add_offset=float(offsets[0]))

    def begin(self) -> None:
        store, chunks = self.workspace.store, self._path / ZARR_ARRAY
        store.make_folder(self._path)
        store.make_folder(chunks)
        for old in set(store.names_in(self._path)) - {ZARR_ARRAY}:
            store.remove_all(self._path / old)
        with tempfile.TemporaryDirectory() as folder:
            fresh = Path(folder, "metadata.zarr")
            self._write_metadata(fresh)
            files = {}
            for path in sorted(fresh.rglob("*")):
                target = self._path / path.relative_to(fresh).as_posix()
                if path.is_dir():
                    store.make_folder(target)
                else:
                    files[target] = path.read_bytes()
        self._put_all(files)

    def _put_all(self, files: dict[Location, bytes]) -> dict[Location, str]:
        store = self.workspace.store
        stored = in_order(lambda file: store.put(*file), files.items(), store.reads_at_once)
        return dict(zip(files, stored, strict=True))

    def _write_metadata(self, path: Path) -> None:
        image, grid, array = self.image, self.image.grid, self._template()
        array.attrs = dict(image.tags)
        array = self._with_scale_for_readers(array)
        grid_mapping = array.encoding.pop("grid_mapping", "spatial_ref")
        # GDAL takes the grid from the steps of x and y. Where they do not give it, a CRS would
        # misplace the image, so nothing points to it. rioxarray finds spatial_ref by its name.
        transform = grid.stated_transform
        if transform is not None and not is_rotated(transform) and min(grid.shape) > 1:
            array.attrs["grid_mapping"] = grid_mapping
            if grid.crs:
                array.attrs["_CRS"] = {"wkt": grid.crs.to_wkt()}  # GDAL's own convention
        elif grid.crs or grid.gcps:
            notify(
                "GDAL cannot place a Zarr store that is rotated, one pixel wide or placed by GCPs, "
                "and will show it without a CRS. Open it with xarray, or write a GeoTIFF."
            )
        else:
            array.attrs["grid_mapping"] = grid_mapping
        encoding: dict[str, Any] = {
            "chunks": (*[1] * (array.ndim - 2), CHUNK, CHUNK),
            "compressors": CODECS[self.compress],
            "_FillValue": None if image.storage.nodata is None else image.storage.fill,
        }
        dataset = array.to_dataset(name=ZARR_ARRAY, promote_attrs=False).assign_attrs(image.tags)
        dataset[ZARR_ARRAY].encoding.update(encoding)
        dataset.to_zarr(
            path, mode="w", compute=False, zarr_format=2, consolidated=True, safe_chunks=False
        )

    def chunks(self, index: Index) -> Iterator[tuple[Location, tuple[int, slice, slice]]]:
        """A part's chunks: the file of each, and its place in the part."""
        date = () if self.axis is None else (self.level,)
        for band in range(len(self.image.bands)):
            for number, place in self.parts.blocks(index, (CHUNK, CHUNK)):
                name = ".".join(map(str, (*date, band, *number)))
                yield self._path / ZARR_ARRAY / name, (band, *place)

    def _encode(self, values: NDArray) -> bytes:
        """Empty for a chunk that is left out, since it holds only the fill value."""
        storage, codec = self.image.storage, CODECS[self.compress]
        # Without a fill value, readers need not agree on what a missing chunk holds.
        fill = 0 if storage.nodata is None else storage.fill
        if storage.nodata is not None and np.all(
            np.isnan(values) if np.isnan(fill) else values == fill
        ):
            return b""
        chunk = np.full((CHUNK, CHUNK), fill, storage.dtype)
        chunk[: len(values), : values.shape[1]] = values
        return bytes(codec.encode(chunk)) if codec else chunk.tobytes()

    def files_of(self, index: Index) -> list[Location]:
        return [*super().files_of(index), *(path for path, _ in self.chunks(index))]

    def store(self, index: Index, pixels: NDArray) -> None:
        chunks = {path: self._encode(pixels[place]) for path, place in self.chunks(index)}
        stored = self._put_all({path: content for path, content in chunks.items() if content})
        self.workspace.store.remove([path for path in chunks if path not in stored])
        checksums = b"".join(checksum([content]) for content in chunks.values())
        self.workspace.finish_part(index, checksums, self.level, stored)

    def _checksum_of(self, path: Location) -> bytes:
        """No bytes for an empty file, which would pass for a chunk that is left out."""
        store = self.workspace.store
        content = store.read(path)
        return checksum([content]) if content or store.size(path) is None else b""

    def is_sound(self, index: Index) -> bool:
        recorded = self.workspace.read_part(index, self.level)
        checksums = (self._checksum_of(path) for path, _ in self.chunks(index))
        return recorded is not None and recorded == b"".join(checksums)

    def _remove_unfinished_chunks(self) -> None:
        """Those of a writer that was killed. Earlier releases named them *.partial."""
        store, folder = self.workspace.store, self._path / ZARR_ARRAY
        for name in set(store.names_in(folder)).difference(_ARRAY_METADATA):
            if name.startswith(".") or name.endswith(".partial"):
                store.remove([folder / name])

    def finish(self, progress: bool) -> Location:
        if self.workspace.store.is_local:  # an object needs no temporary name
            self.workspace.on_one_worker(self._remove_unfinished_chunks)
        return self._path


def _storable(variable: xr.Variable) -> xr.Variable:
    """Without the encoding of another store. STAC's lists and missing values become text."""
    values = variable.to_numpy()
    if values.dtype.kind in "OU" and not hasattr(
        values.flat[0], "calendar"
    ):  # cftime's are encoded
        texts = ["" if value is None else redacted(str(value)) for value in values.flat]
        values = np.array(texts, str).reshape(values.shape)
    return xr.Variable(variable.dims, values, variable.attrs)

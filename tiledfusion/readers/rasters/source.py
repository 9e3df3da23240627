"""An image on disk, described but not read."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader

from tiledfusion.errors import InputError
from tiledfusion.files import digest
from tiledfusion.geometry.control_points import ControlPoints
from tiledfusion.geometry.grid import Grid, is_rotated
from tiledfusion.geometry.window import Window
from tiledfusion.readers.gdal_io import libgdal, vsi_plugin
from tiledfusion.readers.gdal_io.names import (
    address_in,
    is_archived,
    is_named_vrt,
    link_in,
    made_absolute,
)
from tiledfusion.readers.rasters.alpha import find_mask_band
from tiledfusion.readers.rasters.jpeg_2000 import JPEG_2000
from tiledfusion.readers.rasters.pixels import (
    Mosaic,
    Piece,
    cause_of,
    open_quietly,
    reading,
    shown_cause,
)
from tiledfusion.readers.rasters.soundness import OpenedFile
from tiledfusion.readers.rasters.versions import address_to_ask, file_stamp, versions_of
from tiledfusion.redaction import redacted
from tiledfusion.scene.georeferencing import with_band_models, with_grid
from tiledfusion.scene.labelling.bands import RGB, BandInfo, band_coordinates, encoded_tags
from tiledfusion.scene.labelling.value_labels import STORED_DTYPE, STORED_NODATA, vouched_for
from tiledfusion.scene.limits import check_size
from tiledfusion.scene.raster import (
    CLOUD_PERCENT,
    FILE_PROVENANCE,
    PRODUCT_ID,
    PROVENANCE,
    SOURCE_FILES,
)

# Encoding keys, for resuming a run of the first release.
FIRST_NAMES = "tiledfusion_first_names"  # from the array's dask name to the one that it had there
IS_READ_DIFFERENTLY = "tiledfusion_read_differently"

# A product's tiles may be nothing else: a VRT under a tile's name could point anywhere.
_TILE_DRIVERS = ("GTiff", "JP2OpenJPEG", "JP2KAK", "JP2ECW", "NITF")
_BAND_TAG_DOMAINS = ("", "IMAGERY")  # GDAL keeps wavelengths in the second
_LONGEST_NAME = 4096
# Of a VRT. Each is checked at every read, whether or not it lies under that window.
_MOST_WATCHED_ON_DISK, _MOST_WATCHED_REMOTE = 64, 9
_SIDECARS_OF_VIEWERS = (".aux.xml", ".ovr")  # they may be written during a run
_USUAL_JPEG_2000_REDUCTION = 32  # the standard's encoders make five levels
_VECTOR_SUFFIXES = (".shp", ".geojson", ".gpkg", ".kml", ".kmz")


@dataclass(frozen=True)
class Source:
    """An image's grid and bands, and the pieces of files that hold its pixels."""

    label: str
    pieces: tuple[Piece, ...]
    grid: Grid
    dtype: np.dtype
    bands: tuple[BandInfo, ...]
    files: tuple[str, ...]
    band_grids: tuple[Grid, ...] = ()  # only if the bands differ in their RPCs or GCPs
    is_read_differently: bool = False  # the first release may have seen other masks or places
    provenance: str = ""  # of a file that we wrote
    cloud_percent: float | None = None  # vendors write a negative number for unknown
    product_id: str = ""

    def with_nodata(self, nodata: float | None) -> "Source":
        if nodata is None:
            return self
        return replace(self, pieces=tuple(replace(piece, nodata=nodata) for piece in self.pieces))

    def to_array(self) -> xr.DataArray:
        """The image as a lazy DataArray.

        It keeps the files' type if one value marks all nodata. With masks, or with several
        nodata values, it is floating-point and nodata is NaN.
        """
        check_size((len(self.bands), *self.grid.shape), self.label)
        values = [piece.nodata for piece in self.pieces]
        nodata = next((value for value in values if value is not None), None)
        has_masks = any(piece.alpha or piece.has_mask for piece in self.pieces)
        to_nan = has_masks or len(set(map(str, values))) > 1
        dtype = np.result_type(self.dtype, np.float32) if to_nan else self.dtype
        nodata_fits = nodata is not None and _can_hold(dtype, nodata)
        fill: float = 0
        if to_nan:
            fill = np.nan
        elif nodata is not None and nodata_fits:
            fill = nodata
        mosaic = Mosaic(self.pieces, (len(self.bands), *self.grid.shape), dtype, fill, to_nan)
        array = xr.DataArray(mosaic.lazy(), band_coordinates(self.bands), ("band", "y", "x"))
        array.name = None
        array = with_grid(array, self.grid)
        if self.band_grids:
            array = with_band_models(array, self.band_grids)
        if to_nan or nodata_fits:
            array.attrs["_FillValue"] = dtype.type(fill)
        array.encoding.update({"source": self.label, SOURCE_FILES: list(self.files)})
        if self.provenance:
            array.encoding[FILE_PROVENANCE] = self.provenance
        if self.product_id:
            array.encoding[PRODUCT_ID] = self.product_id
        if self.cloud_percent is not None and 0 <= self.cloud_percent <= 100:
            array.encoding[CLOUD_PERCENT] = round(self.cloud_percent, 2)
        # The first release saw no change in a remote, archived or nested file.
        first_name = mosaic.name_by(lambda piece: piece.given_path or piece.path)
        array.encoding[FIRST_NAMES] = {mosaic.name: first_name}
        # Only a value of 0 matches no neighbouring floats.
        matches_loosely = self.dtype.kind == "f" and any(v and math.isfinite(v) for v in values)
        array.encoding[IS_READ_DIFFERENTLY] = self.is_read_differently or matches_loosely
        if to_nan:
            array.encoding.update({STORED_DTYPE: self.dtype.name, STORED_NODATA: nodata})
        return vouched_for(array)


def _can_hold(dtype: np.dtype, value: float) -> bool:
    with np.errstate(invalid="ignore", over="ignore"):
        return dtype.kind == "f" or bool(np.float64(value).astype(dtype) == value)


def _bands_of(dataset: DatasetReader, indexes: Sequence[int]) -> tuple[BandInfo, ...]:
    # Each of these properties goes through all the bands, so it is asked for only once.
    names, units, colours = dataset.descriptions, dataset.units, dataset.colorinterp
    scales, offsets = dataset.scales, dataset.offsets

    def band(index: int) -> BandInfo:
        position = index - 1
        colour = colours[position].name
        tags = {domain: dataset.tags(index, ns=domain or None) for domain in _BAND_TAG_DOMAINS}
        return BandInfo(
            names[position] or None,
            scales[position],
            offsets[position],
            units[position] or "",
            colour if colour in RGB else "",
            tags=encoded_tags(tags),
        )

    return tuple(map(band, indexes))


def _refuse_palette(dataset: DatasetReader, path: str) -> None:
    """A palette's indices are no brightness, unless it is the plain grey ramp."""
    for index, colour in zip(dataset.indexes, dataset.colorinterp, strict=True):
        if colour != ColorInterp.palette:
            continue
        try:
            palette = dataset.colormap(index)
        except ValueError:  # tagged so, but it has no table
            continue
        if any(entry[:3] != (value,) * 3 for value, entry in palette.items()):
            raise InputError(
                f"{path} holds the indices of a colour palette, not brightness. Expand it first: "
                "gdal_translate -expand rgb (or -expand gray, for a pan)."
            )


def _has_mask(dataset: DatasetReader) -> bool:
    """Whether GDAL has a mask that neither a band's nodata value nor an alpha band gives."""
    return any(
        MaskFlags.alpha not in flags and flags not in ([MaskFlags.all_valid], [MaskFlags.nodata])
        for flags in dataset.mask_flag_enums
    )


def _grid_of(dataset: DatasetReader) -> Grid:
    transform = None if dataset.transform.is_identity else dataset.transform
    if dataset.driver == "NITF" and dataset.rpcs and transform and is_rotated(transform):
        transform = None  # a sensor-level image, for which the header has only rounded corners
    crs = dataset.crs if transform else None
    gcps = ControlPoints.from_rasterio(*dataset.gcps)
    grid = Grid(dataset.shape, transform, crs, dataset.rpcs, gcps, has_origin=bool(transform))
    return grid.without_placeholders()


def _is_read_differently(dataset: DatasetReader, grid: Grid, is_tile: bool) -> bool:
    """The first release judged alpha bands otherwise, and knew only one mask for all bands.

    It also took every transform at its word.
    """
    has_band_masks = _has_mask(dataset) and MaskFlags.per_dataset not in dataset.mask_flag_enums[0]
    has_alpha = ColorInterp.alpha in dataset.colorinterp
    drops_transform = grid.transform is None and not dataset.transform.is_identity
    if is_tile:  # the product's metadata places it
        return has_band_masks or dataset.driver == "NITF"
    return has_band_masks or has_alpha or drops_transform


def _files_of(dataset: DatasetReader, visit: vsi_plugin.Visit | None) -> list[str]:
    return list(map(visit.outside_name, dataset.files)) if visit else dataset.files


def _listed_by(name: str) -> tuple[list[str], bool]:
    """The files that GDAL lists for an image, and whether it is a VRT."""
    try:
        with (
            reading(name, None, vsi_plugin.is_suited(name)) as visit,
            open_quietly(visit.gdal_name if visit else name) as dataset,
        ):
            return _files_of(dataset, visit), dataset.driver == "VRT"
    except libgdal.GDAL_ERRORS:  # a sidecar; or a fault, which reading will report
        return [], False


def _with_files_behind(sources: Iterable[str]) -> list[str]:
    """A VRT's sources, with the sidecars and sources of each, which GDAL does not list."""
    found = dict.fromkeys(sources)
    waiting = list(found)
    while waiting:
        name = waiting.pop()
        if address_in(name) and not is_named_vrt(name):
            continue  # a mosaic may have thousands, and opening each takes several requests
        files, is_vrt = _listed_by(name)
        new = [file for file in map(made_absolute, files) if file not in found]
        # A VRT that names itself by ever longer paths must not keep us here.
        waiting += [file for file in new if is_vrt and len(file) < _LONGEST_NAME]
        found.update(dict.fromkeys(new))
    return list(found)


def with_vrt_sources(files: Sequence[str]) -> list[str]:
    """For files that another library opened, which names only the outermost."""
    return [*files, *_with_files_behind(filter(is_named_vrt, files))]


def _most_reduction(dataset: DatasetReader, files: Sequence[str]) -> int:
    """Only levels that are written with the pixels count: other overviews outlive an edit."""
    if dataset.driver == "VRT":
        return _USUAL_JPEG_2000_REDUCTION if any(map(JPEG_2000.search, files)) else 1
    structure = dataset.tags(ns="IMAGE_STRUCTURE")
    is_wavelet = dataset.driver.startswith("JP2") or structure.get("COMPRESSION") == "JPEG2000"
    is_cog = structure.get("LAYOUT") == "COG"  # GDAL no longer says so once the file is edited
    if not (is_wavelet or is_cog) or any(file.lower().endswith(".ovr") for file in files):
        return 1
    return max(dataset.overviews(1), default=1)


def _watched(
    files: Sequence[str], versions: Sequence[tuple], is_relayed: bool
) -> tuple[OpenedFile, ...]:
    """`versions` has one for each file, or none."""
    remote = [
        OpenedFile(name, version, address=address)
        for name, version in zip(files, versions, strict=False)
        if version and (address := address_to_ask(name, is_relayed))
    ]
    names = files if len(files) <= _MOST_WATCHED_ON_DISK else files[:1]
    images = [name for name in names if not name.lower().endswith(_SIDECARS_OF_VIEWERS)]
    on_disk = filter(None, map(OpenedFile.on_disk, images))
    return (*on_disk, *(remote if len(remote) <= _MOST_WATCHED_REMOTE else remote[:1]))


def _describe(
    dataset: DatasetReader,
    path: str,
    drivers: tuple[str, ...] | None,
    visit: vsi_plugin.Visit | None,
) -> Source:
    if not dataset.count:
        names = ", ".join(dataset.subdatasets[:4]) or "none"
        raise InputError(f"{path} holds no image of its own. Give one of its subdatasets: {names}.")
    check_size((dataset.count, *dataset.shape), path)
    _refuse_palette(dataset, path)
    alpha = None if drivers else find_mask_band(dataset)
    indexes = tuple(index for index in dataset.indexes if index != alpha)
    bands = _bands_of(dataset, indexes)
    files = tuple(dict.fromkeys([path, *_files_of(dataset, visit)]))
    stamp = sum(map(file_stamp, files), ())
    if dataset.driver == "VRT":
        files = tuple(_with_files_behind(map(made_absolute, files)))
    is_stamped = drivers and not visit  # `open_tile` stamps a local product's archive
    versions = () if is_stamped else versions_of(files, is_relayed=bool(visit))
    fetched_by_gdal = [file for file in files if not (visit and link_in(file))]
    piece = Piece(
        path=path,
        drivers=drivers,
        indexes=indexes,
        window=Window.of(*dataset.shape),
        block=dataset.block_shapes[0],
        nodata=None,
        alpha=alpha,
        has_mask=_has_mask(dataset),
        stamp=stamp,
        versions="" if is_stamped or sum(versions, ()) == stamp else digest(versions),
        addresses=tuple(dict.fromkeys(filter(None, map(address_in, fetched_by_gdal)))),
        is_relayed=bool(visit),
        most_reduction=_most_reduction(dataset, files),
        watched=_watched(files if dataset.driver == "VRT" else files[:1], versions, bool(visit)),
    )
    # One piece, unless the bands differ in nodata or type, as a VRT's may.
    nodata_of_all, dtypes_of_all = dataset.nodatavals, dataset.dtypes
    dtypes = {dtypes_of_all[index - 1] for index in indexes}
    nodata = [nodata_of_all[index - 1] for index in indexes]
    pieces = [replace(piece, nodata=nodata[0])]
    if len(set(map(str, nodata))) > 1 or len(dtypes) > 1:
        pieces = [
            replace(piece, indexes=(i,), nodata=nodata[k], first_band=k)
            for k, i in enumerate(indexes)
        ]
    grid = _grid_of(dataset)
    source = Source(path, tuple(pieces), grid, np.result_type(*dtypes), bands, files)
    source = replace(source, provenance=dataset.tags().get(PROVENANCE, ""))
    return replace(source, is_read_differently=_is_read_differently(dataset, grid, bool(drivers)))


def _read_last_pixel(dataset: DatasetReader, piece: Piece) -> None:
    """A cut-off download shows in it. JPEG 2000 parses a whole tile even for its coarsest level."""
    side = piece.most_reduction if piece.is_slow_to_decode else 1
    last = tuple((max(size - side, 0), size) for size in dataset.shape)
    dataset.read(dataset.count, window=last, out_shape=(1, 1))


def _opened(path: str, label: str, drivers: tuple[str, ...] | None) -> Source:
    is_relayed = bool(link_in(path)) if drivers else vsi_plugin.is_suited(path)
    try:
        with (
            reading(path, drivers, is_relayed) as visit,
            open_quietly(visit.gdal_name if visit else path, drivers) as dataset,
        ):
            source = _describe(dataset, path, drivers, visit)
            if not is_archived(path):
                _read_last_pixel(dataset, source.pieces[0])
    except libgdal.GDAL_ERRORS as error:
        cause = cause_of(error, path)
        if cause.endswith("No such file or directory") and not address_in(path):
            raise InputError(f"Cannot read {label}: it does not exist.") from None
        if label.lower().endswith(_VECTOR_SUFFIXES) and "not recognized" in cause:
            raise InputError(
                f"{label} holds shapes, and is no raster. To cut out their area, give it to --aoi."
            ) from None
        advice = libgdal.advice_for(cause) if address_in(path) else None
        raise InputError(
            f"Cannot read {label}: {cause}. {advice or 'It is truncated, damaged or not an image.'}"
        ) from shown_cause(error, path)
    except OSError as error:  # of a relayed file's store or archive
        raise InputError(f"Cannot read {label}: {error}.") from None
    return replace(source, label=label)


def open_file(path: str) -> Source:
    """Any GDAL raster."""
    if (address := address_in(path)) and not vsi_plugin.is_suited(path):
        libgdal.forget(address)
        libgdal.forget(redacted(address).rpartition("/")[0])  # its sidecars
    source = _opened(made_absolute(path), redacted(path), None)
    return replace(source, pieces=tuple(replace(piece, given_path=path) for piece in source.pieces))


def open_tile(path: str, label: str, archive: str | None) -> Source:
    """One image file of a product."""
    source = _opened(path, label, _TILE_DRIVERS)
    if archive is None:
        return source
    pieces = tuple(replace(piece, stamp=file_stamp(archive)) for piece in source.pieces)
    return replace(source, pieces=pieces, files=(archive,))


def named_after_file(source: Source) -> Source:
    """Name a single unnamed band after its file."""
    if len(source.bands) > 1 or source.bands[0].name:
        return source
    name = Path(source.label).stem
    # The first release could take part of a query for the name, and stored that with its tiles.
    differs = source.is_read_differently or name != Path(source.pieces[0].given_path or name).stem
    bands = (replace(source.bands[0], name=name),)
    return replace(source, bands=bands, is_read_differently=differs)


def _same_grid(a: Grid, b: Grid) -> bool:
    if a.shape != b.shape or a.transform is None or b.transform is None:
        return a.shape == b.shape
    pixel = abs(a.transform.determinant) ** 0.5
    return a.crs == b.crs and a.transform.almost_equals(b.transform, 0.01 * pixel)


def _is_placed(grid: Grid) -> bool:
    return bool(grid.is_mapped or grid.rpcs or grid.gcps)


def _band_grids(sources: Sequence[Source], shared: Grid) -> tuple[Grid, ...]:
    """Each band's grid, if they differ. A band without georeferencing takes the `shared` one."""
    grids: list[Grid] = []
    for source in sources:
        grid = source.grid if _is_placed(source.grid) else shared
        grids += source.band_grids or [grid] * len(source.bands)
    if all((grid.rpcs, grid.gcps) == (shared.rpcs, shared.gcps) for grid in grids):
        return ()
    for source in sources:
        has_same_kind = (source.grid.rpcs and shared.rpcs) or (source.grid.gcps and shared.gcps)
        is_on_shared_map = source.grid.is_mapped and shared.is_mapped
        if not has_same_kind and not is_on_shared_map:
            raise InputError(
                f"{source.label} has {source.grid.describe()}, and another band has "
                f"{shared.describe()}. Georeference all the bands in the same way."
            )
    return tuple(grids)


def stack(sources: Sequence[Source]) -> Source:
    """The bands of several images on one grid."""
    first = next((source for source in sources if _is_placed(source.grid)), sources[0])
    pieces: list[Piece] = []
    bands: list[BandInfo] = []
    for source in sources:
        if not _same_grid(first.grid, source.grid):
            raise InputError(
                f"{source.label} and {first.label} are not on one grid ({source.grid.shape} and "
                f"{first.grid.shape} pixels). Give the pan, then bands of one size and extent."
            )
        pieces += [
            replace(piece, first_band=piece.first_band + len(bands)) for piece in source.pieces
        ]
        bands += source.bands
    dtype = np.result_type(*(source.dtype for source in sources))
    files = sum((source.files for source in sources), ())
    grids = _band_grids(sources, first.grid)
    # The first release placed all bands as the first one.
    differs = bool(grids) or first is not sources[0] or any(s.is_read_differently for s in sources)
    label = sources[0].label
    return Source(label, tuple(pieces), first.grid, dtype, tuple(bands), files, grids, differs)


def mosaic(tiles: Sequence[tuple[Source, Window]], shape: tuple[int, int]) -> Source:
    """One image from tiles and the windows that they should fill."""
    first, place = tiles[0]
    pieces = []
    for tile, window in tiles:
        window = window.overlap(Window.of(*shape))
        too_small = any(np.less(tile.grid.shape, window.shape))
        if too_small or not all(window) or len(tile.bands) != len(first.bands):
            raise InputError(
                f"{tile.label} has {len(tile.bands)} bands of {tile.grid.shape} pixels, which is "
                f"not what the metadata describes ({len(first.bands)} of {window.shape})."
            )
        pieces += [replace(piece, window=window) for piece in tile.pieces]
    grid = first.grid.window(Window.of(*shape, -place.rows.start, -place.columns.start))
    files = sum((tile.files for tile, _ in tiles), ())
    return replace(first, pieces=tuple(pieces), grid=grid, files=files)

"""PNG, JPEG 2000 and other formats that cannot be written in parts: GDAL copies a GeoTIFF."""

import math
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.io import DatasetReader

from tiledfusion.errors import InputError, RunError
from tiledfusion.geometry.window import Window
from tiledfusion.readers.gdal_io.complaints import gdal_complaints
from tiledfusion.readers.gdal_io.libgdal import GDAL_ERRORS
from tiledfusion.readers.gdal_io.quiet import QuietWriter
from tiledfusion.readers.rasters.pixels import cause_of, open_quietly
from tiledfusion.writers.formats import masks
from tiledfusion.writers.formats.creation_options import NO
from tiledfusion.writers.formats.encoding import Encoding, trial_pixels
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff
from tiledfusion.writers.formats.sink import Stream
from tiledfusion.writers.formats.staging import sidecars_beside
from tiledfusion.writers.workspace.image import Description

_LEAST_CACHE = 16 << 20  # bytes
_ROWS_CACHED = 384  # a row of the GeoTIFF's blocks, and half as much again
_CACHE_SETTING = "GDAL_CACHEMAX"

_cache_lock = threading.Lock()
_cache_claims: list[int] = []  # its size before the copies that are under way, and theirs


@contextmanager
def _cache_of(size: int) -> Iterator[None]:
    """GDAL would fill a twentieth of the machine's memory with blocks that it has copied.

    It has one cache for the process, which gets its size back when the last copy ends.
    """
    with _cache_lock:
        if not _cache_claims:
            _cache_claims.append(get_gdal_config(_CACHE_SETTING))
        _cache_claims.append(size)
        set_gdal_config(_CACHE_SETTING, sum(_cache_claims[1:]))
    try:
        yield
    finally:
        with _cache_lock:
            del _cache_claims[_cache_claims.index(size, 1)]
            set_gdal_config(_CACHE_SETTING, sum(_cache_claims[1:]) or _cache_claims.pop())


def _cache_for(image: Description) -> int:
    return _LEAST_CACHE + _ROWS_CACHED * image.nbytes // image.grid.shape[0]


@dataclass(frozen=True)
class Driver:
    """One of GDAL's formats, and what it holds."""

    name: str  # GDAL's
    title: str
    suffixes: tuple[str, ...]
    dtypes: tuple[str, ...] | None = None  # None is any
    band_counts: tuple[int, ...] | None = None  # without those of which one is taken for alpha
    longest_side: int = 2**31 - 1
    options: Mapping[str, str] = field(default_factory=dict)
    takes_mask: bool = False  # it is lossy, and would not keep a nodata value
    # Bytes that its encoder holds for each pixel of the image, and for each band: as measured.
    held_a_pixel: float = 0
    held_a_band: float = 0

    def memory_needed(self, image: Description) -> float:
        """Bytes, for the copy."""
        whole = self.held_a_pixel * math.prod(image.grid.shape)
        return _cache_for(image) + whole + self.held_a_band * len(image.bands)

    def with_options(self, options: Mapping[str, str]) -> "Driver":
        if options.get("WORLDFILE", "NO").upper() not in NO:
            raise InputError(
                "The creation option WORLDFILE is not supported. The georeferencing is written to "
                "NAME.aux.xml, which GDAL, QGIS and ArcGIS read."
            )
        merged = {**self.options, **options}
        if self.name == "WEBP" and "QUALITY" in options and "LOSSLESS" not in options:
            merged["LOSSLESS"] = "NO"  # or the quality would change nothing
        return replace(self, options=merged)

    def copy(self, source: Path, target: Path) -> None:
        # What a format has no place for goes to an .aux.xml file, whatever the user's setting.
        with rasterio.Env(GDAL_PAM_ENABLED="YES"):
            rasterio.shutil.copy(source, target, driver=self.name, **self.options)

    def check(self, image: Description, encoding: Encoding) -> None:
        """Refuse an image that the format cannot hold."""
        if obstacle := self._stated_obstacle(image) or self._obstacle_in_trial(image, encoding):
            is_picture = image.storage.dtype == "uint8" and len(image.bands) in (1, 3)
            advice = "" if is_picture else " For an 8-bit picture, add --stretch."
            raise InputError(
                f"{self.title} cannot hold this image: {obstacle}.{advice} A name in .tif holds "
                "any image."
            )

    def _stated_obstacle(self, image: Description) -> str | None:
        count, dtype = len(image.bands), image.storage.dtype.name
        if self.band_counts and count not in self.band_counts:
            counts = " or ".join(map(str, self.band_counts))
            return f"it takes {counts} bands, not {count} (see --bands)"
        if self.dtypes and dtype not in self.dtypes:
            return f"it takes {' or '.join(self.dtypes)}, not {dtype} (see --dtype)"
        if max(image.grid.shape) > self.longest_side:
            return f"it takes up to {self.longest_side:,} pixels a side (see --window)"
        return None

    def _obstacle_in_trial(self, image: Description, encoding: Encoding) -> str | None:
        """Copy a small image with the same labels, and see what comes back."""
        pixels = trial_pixels(image)
        small = replace(image, grid=image.grid.window(Window.of(*pixels.shape[1:])))
        with tempfile.TemporaryDirectory() as folder:
            source, target = Path(folder, "source.tif"), Path(folder, f"copy{self.suffixes[0]}")
            encoding.write_empty(small, source)
            with rasterio.Env(), QuietWriter(str(source), "r+") as file:
                file.write(pixels)
                if encoding.masked is not None:
                    file.write_mask(masks.split(pixels, encoding.masked)[1])
            try:
                with gdal_complaints() as complaints:
                    self.copy(source, target)
                self._check_took_options(complaints)
                with open_quietly(source) as original, open_quietly(target) as copy:
                    return _loss(original, copy)
            except GDAL_ERRORS as error:
                return cause_of(error)

    def _check_took_options(self, complaints: list[str]) -> None:
        """GDAL goes on without an option whose name or value it does not know."""
        for complaint in complaints:
            if any(key in complaint.upper() for key in self.options):
                raise InputError(f"GDAL refuses the creation options: {complaint}")


def _loss(original: DatasetReader, copy: DatasetReader) -> str | None:
    if (copy.count, copy.dtypes) != (original.count, original.dtypes):
        return f"it does not keep {original.count} bands of {original.dtypes[0]}"
    if not np.array_equal(copy.read_masks() > 0, original.read_masks() > 0):
        return "it would not keep the nodata pixels apart from the others"
    pixel = abs(original.transform.determinant) ** 0.5
    is_placed = (
        copy.transform.almost_equals(original.transform, 0.01 * pixel)
        and (copy.crs or not original.crs)
        and (copy.rpcs or not original.rpcs)
        and (copy.gcps[0] or not original.gcps[0])
    )
    return None if is_placed else "it would lose the georeferencing"


DRIVERS = {
    "jp2": Driver(
        "JP2OpenJPEG",
        "JPEG 2000",
        (".jp2", ".j2k"),
        ("uint8", "uint16", "int16"),
        options={"REVERSIBLE": "YES", "QUALITY": "100"},
        held_a_band=16e6,
    ),
    "png": Driver("PNG", "PNG", (".png",), ("uint8", "uint16"), (1, 3), 1_000_000),
    "jpeg": Driver(
        "JPEG",
        "JPEG",
        (".jpg", ".jpeg"),
        ("uint8",),
        (1, 3),
        65500,
        {"QUALITY": "90"},
        takes_mask=True,
        held_a_pixel=3.5,  # all its coefficients, to choose the codes
    ),
    "webp": Driver(
        "WEBP", "WebP", (".webp",), ("uint8",), (3,), 16383, {"LOSSLESS": "YES"}, held_a_pixel=40
    ),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class CopiedGeoTiff(JoinedGeoTiff):
    driver: Driver

    def space_needed(self, share_left: float) -> tuple[float, float]:
        least, most = super().space_needed(share_left)
        return least, most + self.image.nbytes

    @property
    def _copy_name(self) -> str:
        return f"copy{self.driver.suffixes[0]}"

    def begin(self) -> None:
        """An unfinished copy only takes room."""
        super().begin()
        self.workspace.store.remove([self._path.with_name(self._copy_name)])

    def _write_file(self, path: Path, progress: bool) -> Path:
        geotiff, target = super()._write_file(path, progress), path.with_name(self._copy_name)
        try:
            with _cache_of(_cache_for(self.image)):
                self.driver.copy(geotiff, target)
        except GDAL_ERRORS as error:
            raise RunError(f"Cannot write {target}: {cause_of(error)}.") from error
        return target

    @contextmanager
    def _streamed(self, progress: bool) -> Iterator[Stream]:
        """Through temporary files, since GDAL's drivers need to seek."""
        with tempfile.TemporaryDirectory() as folder:
            copy = self._write_file(Path(folder, self._path.name), progress)
            with copy.open("rb") as file:
                pieces = iter(partial(file.read, 1 << 20), b"")
                yield Stream(copy.stat().st_size, pieces, sidecars_beside(copy))

"""PNG, JPEG 2000 and other formats that cannot be written in parts: GDAL copies a GeoTIFF."""

import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import DatasetReader

from tiledfusion.errors import InputError, RunError
from tiledfusion.geometry.window import Window
from tiledfusion.readers.gdal_io.libgdal import GDAL_ERRORS
from tiledfusion.readers.rasters.pixels import cause_of, open_quietly
from tiledfusion.writers.formats import masks
from tiledfusion.writers.formats.creation_options import NO, gdal_complaints
from tiledfusion.writers.formats.encoding import Encoding, trial_pixels
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff
from tiledfusion.writers.formats.sink import Stream
from tiledfusion.writers.formats.staging import sidecars_beside
from tiledfusion.writers.workspace.image import Description

_CACHE = 256 << 20  # bytes; GDAL's default grows with the machine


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
        with rasterio.Env(GDAL_PAM_ENABLED="YES", GDAL_CACHEMAX=_CACHE), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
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
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            source, target = Path(folder, "source.tif"), Path(folder, f"copy{self.suffixes[0]}")
            encoding.write_empty(small, source)
            with rasterio.open(source, "r+") as file:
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
    ),
    "webp": Driver("WEBP", "WebP", (".webp",), ("uint8",), (3,), 16383, {"LOSSLESS": "YES"}),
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

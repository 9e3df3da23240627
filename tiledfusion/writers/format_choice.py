"""From the format options to a sink."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rasterio.drivers import raster_driver_extensions

from tiledfusion.errors import InputError, notify
from tiledfusion.scene.time_axis import TimeAxis
from tiledfusion.writers import sidecars
from tiledfusion.writers.formats.copied import DRIVERS, CopiedGeoTiff
from tiledfusion.writers.formats.encoding import NEEDLESS, Encoding
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff
from tiledfusion.writers.formats.raw_geotiff import RawGeoTiff
from tiledfusion.writers.formats.sink import Sink
from tiledfusion.writers.workspace.image import Description, Parts
from tiledfusion.writers.workspace.store import Location, store_of
from tiledfusion.writers.workspace.workspace import Workspace

_FORMATS = ("gtiff", "cog", "zarr", *DRIVERS)
_COMPRESSIONS = ("deflate", "zstd", "lzw", "none", "jpeg", "webp")
_BY_SUFFIX = {
    ".tif": "gtiff",
    ".tiff": "gtiff",
    ".zarr": "zarr",
    **{suffix: name for name, driver in DRIVERS.items() for suffix in driver.suffixes},
}
# Beside those that the installed GDAL knows.
_OTHER_SUFFIXES = {"avif", "ecw", "h5", "hdf", "hdf5", "heic", "jxl", "nc", "nc4", "nitf", "npy"}
_OTHER_SUFFIXES |= {"gz", "json", "sid", "tar", "zip"}


def _format_for(output: Location, asked: str | None) -> str:
    """The format that was asked for, or else the one that the name promises."""
    suffix = output.suffix.lower()
    promised = _BY_SUFFIX.get(suffix)
    if asked:
        if promised in DRIVERS and promised != asked.lower():
            notify(f"{output.name} is written as {asked}, although its name ends in {suffix}.")
        return asked.lower()
    if promised is None and suffix[1:] in {*raster_driver_extensions(), *_OTHER_SUFFIXES}:
        raise InputError(
            f"The name {output.name} asks for a format that tiledfusion cannot write. End it in "
            "one of "
            f"{', '.join(_BY_SUFFIX)}, or use --format gtiff for a GeoTIFF of this name."
        )
    return promised or "gtiff"


def _uncompressed(image: Description, parts: Parts, workspace: Workspace, **rest: Any) -> Sink:
    if workspace.store.is_local:
        return RawGeoTiff(image, parts, workspace, **rest)
    return JoinedGeoTiff(image, parts, workspace, cog=False, **rest)


@dataclass(frozen=True)
class Format:
    """The checked format, compression and creation options of an output."""

    name: str
    compress: str
    options: dict[str, Any]

    @classmethod
    def of(
        cls,
        output: Location,
        name: str | None,
        compress: str | None,
        options: Mapping[str, Any] | None,
    ) -> "Format":
        name = _format_for(output, name)
        compress = (compress or "none").lower()
        for what, value, known in (
            ("format", name, _FORMATS),
            ("compression", compress, _COMPRESSIONS),
        ):
            if value not in known:
                raise InputError(f"The {what} must be one of {', '.join(known)}, not {value!r}.")
        if name == "zarr" and (options or compress not in ("deflate", "zstd", "none")):
            raise InputError(
                "Zarr takes the compressions deflate, zstd and none, and no creation options."
            )
        if name in DRIVERS and compress not in ("deflate", "none", name):  # or the defaults
            raise InputError(
                f"{DRIVERS[name].title} has a compression of its own: leave --compress out."
            )
        given = {key.upper(): str(value) for key, value in (options or {}).items()}
        for key in sorted(given.keys() & NEEDLESS.keys()) if name not in DRIVERS else ():
            notify(f"The creation option {key} is left out: {NEEDLESS[key]}.")
        store = store_of(output)
        if store.is_local and store.exists(output.parent):  # a bucket is asked once it is writable
            sidecars.check_not_shared(output)
        return cls(name, compress, given)

    @property
    def suffix(self) -> str:
        """The usual end of a name in this format."""
        return next((suffix for suffix, name in _BY_SUFFIX.items() if name == self.name), ".tif")

    @property
    def bits(self) -> int | None:
        """How many bits of each value are stored, if the creation options say."""
        text = self.options.get("NBITS", "")
        return int(text) if text.isdigit() else None

    def memory_at_end(self, image: Description) -> float:
        """Bytes for the last step of a format that is copied from a GeoTIFF."""
        return DRIVERS[self.name].memory_needed(image) if self.name in DRIVERS else 0

    def sink_for(
        self, image: Description, axis: TimeAxis | None = None
    ) -> tuple[int, Callable[..., Sink]]:
        """The side that a part must be a multiple of, and what makes the sink."""
        if self.name == "zarr":
            from tiledfusion.writers.formats.zarr_store import CHUNK, ZarrStore

            return CHUNK, partial(ZarrStore, compress=self.compress, axis=axis)
        if axis is not None:
            title = DRIVERS[self.name].title if self.name in DRIVERS else "GeoTIFF"
            raise InputError(
                f"The image has {axis.length} dates, and a {title} holds one. Write it to a name "
                f"that ends in .zarr, or a date at a time: image.isel({axis.dimension}=0)."
            )
        if self.name in DRIVERS:
            driver = DRIVERS[self.name].with_options(self.options)
            encoding = Encoding.of(image, "deflate", {}, cog=False)
            if driver.takes_mask:
                encoding = replace(encoding, masked=image.storage.nodata)
            driver.check(image, encoding)
            make_copy = partial(CopiedGeoTiff, encoding=encoding, cog=False, driver=driver)
            return math.lcm(*encoding.block), make_copy
        is_cog = self.name == "cog"
        encoding = Encoding.of(image, self.compress, self.options, is_cog)
        if encoding.is_raw and not is_cog:
            return math.lcm(*encoding.block), partial(_uncompressed, encoding=encoding)
        return math.lcm(*encoding.block), partial(JoinedGeoTiff, encoding=encoding, cog=is_cog)

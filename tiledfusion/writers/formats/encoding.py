"""GeoTIFF creation options, and what GDAL makes with them: the tags, and encoded blocks."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader, MemoryFile
from rasterio.session import DummySession

from tiledfusion import __version__
from tiledfusion.errors import InputError
from tiledfusion.readers.gdal_io.complaints import gdal_complaints
from tiledfusion.readers.gdal_io.libgdal import GDAL_ERRORS
from tiledfusion.readers.gdal_io.quiet import QuietWriter
from tiledfusion.scene.labelling.bands import RGB
from tiledfusion.writers.formats import masks, tiff
from tiledfusion.writers.formats.creation_options import (
    YES,
    check_effective,
    pop_choice,
)
from tiledfusion.writers.workspace.image import Description, converted

# Higher levels take several times as long, and save a few percent on noisy imagery.
_QUICKEST = {"DEFLATE": {"ZLEVEL": "1"}, "ZSTD": {"ZSTD_LEVEL": "1"}}
_PICTURE_QUALITY = {"JPEG": {"JPEG_QUALITY": "90"}, "WEBP": {"WEBP_LEVEL": "90"}}
_LEVEL_NAMES = {"DEFLATE": "ZLEVEL", "ZSTD": "ZSTD_LEVEL", "LZMA": "LZMA_PRESET"}
_PREDICTORS = {"NO": "1", "STANDARD": "2", "FLOATING_POINT": "3"}
_RESAMPLINGS = ("RESAMPLING", "OVERVIEW_RESAMPLING")
_FIXED = {"TILED": "YES", "BIGTIFF": "YES", "ENDIANNESS": "LITTLE"}
# Options that cannot change what is read from the file, and why they are left out.
NEEDLESS = {
    "NUM_THREADS": "tiles are compressed by the threads of --workers",
    "SPARSE_OK": "every block is stored",
}
_LOSSY = ("COMPRESS", "NBITS", "DISCARD_LSB", "MAX_Z_ERROR")


def _whole_number(options: dict[str, str], key: str, default: Any) -> Any:
    text = options.pop(key, None)
    if text is not None and not text.isdigit():
        raise InputError(f"The creation option {key} must be a whole number, not {text!r}.")
    return default if text is None else int(text)


def _drop_fixed(options: dict[str, str], cog: bool) -> None:
    """Take out the options that leave no choice. Refuses those that ask for another layout."""
    if options.pop("TILED", "YES") not in YES:
        raise InputError("The output is always tiled: leave the creation option TILED out.")
    if cog and options.get("INTERLEAVE", "PIXEL") != "PIXEL":
        raise InputError("A COG is pixel-interleaved: leave the creation option INTERLEAVE out.")
    for needless in NEEDLESS:
        options.pop(needless, None)
    pop_choice(options, "STATISTICS", ("YES", "AUTO"))  # a COG always has them


def _pop_block(options: dict[str, str], default_side: int) -> tuple[int, int]:
    side = _whole_number(options, "BLOCKSIZE", default_side)
    height, width = (_whole_number(options, f"BLOCK{axis}SIZE", side) for axis in "YX")
    if not all(16 <= size <= 4096 and size % 16 == 0 for size in (height, width)):
        raise InputError("A block's sides must be multiples of 16, up to 4096.")
    return height, width


def _pop_overview_count(options: dict[str, str]) -> int | None:
    count = _whole_number(options, "OVERVIEW_COUNT", None)
    if any(options.pop(key, "AVERAGE") != "AVERAGE" for key in _RESAMPLINGS):
        raise InputError("Overviews are made by averaging: leave the resampling option out.")
    if pop_choice(options, "OVERVIEWS", ("AUTO", "IGNORE_EXISTING", "NONE")) != "NONE":
        return count
    if count:
        raise InputError("The creation options OVERVIEWS=NONE and OVERVIEW_COUNT disagree.")
    return 0


def _pop_force_big(options: dict[str, str], image: Description, cog: bool) -> bool:
    choice = pop_choice(options, "BIGTIFF", ("IF_NEEDED", "IF_SAFER", "YES", "NO"))
    if choice == "NO" and image.nbytes * (4 / 3 if cog else 1) > tiff.CLASSIC_LIMIT:
        raise InputError(
            "The image may pass 4 GB, so BIGTIFF=NO cannot be promised. Leave it out: the file is "
            "a BigTIFF only if it must be."
        )
    return choice == "YES"


def _for_codec(image: Description, codec: str, given: Mapping[str, str]) -> dict[str, str]:
    """The options with our defaults, and with the COG driver's words put into GTiff's."""
    options = dict(given)
    if "LEVEL" in options and codec in _LEVEL_NAMES:
        options[_LEVEL_NAMES[codec]] = options.pop("LEVEL")
    if codec in ("DEFLATE", "ZSTD", "LZW"):
        for_type = "3" if image.storage.dtype.kind == "f" else "2"
        words = {"YES": "1" if "NBITS" in options else for_type, **_PREDICTORS}
        predictor = options.get("PREDICTOR", "YES")
        options["PREDICTOR"] = words.get(predictor, predictor)
    # PHOTOMETRIC is always set, or GDAL makes the fourth of four 8-bit bands an alpha band.
    is_rgb = tuple(band.shown_as for band in image.bands[:3]) == RGB
    defaults = {"PHOTOMETRIC": "RGB" if is_rgb else "MINISBLACK", **_QUICKEST.get(codec, {})}
    if codec in _PICTURE_QUALITY:
        defaults |= _picture_defaults(image, codec, options, is_rgb)
        if "QUALITY" in options:
            options[next(iter(_PICTURE_QUALITY[codec]))] = options.pop("QUALITY")
    return defaults | options


def _picture_defaults(
    image: Description, codec: str, options: Mapping[str, str], is_rgb: bool
) -> dict[str, str]:
    """The options for JPEG or WebP blocks. Refuses an image that they cannot hold."""
    count, title = len(image.bands), "JPEG" if codec == "JPEG" else "WebP"
    if image.storage.dtype != np.uint8:
        raise InputError(
            f"{title} compression takes uint8, not {image.storage.dtype.name}. Make a picture with "
            "--stretch (tf.stretch in Python)."
        )
    if codec == "WEBP" and count != 3:
        raise InputError(f"WebP compression takes 3 bands, not {count} (see --bands).")
    is_planar = options.get("INTERLEAVE") == "BAND"
    if is_planar and image.storage.nodata is not None:
        raise InputError(f"{title} with a mask is pixel-interleaved: leave INTERLEAVE out.")
    if codec == "JPEG" and is_rgb and count == 3 and not is_planar:
        return {**_PICTURE_QUALITY[codec], "PHOTOMETRIC": "YCBCR"}  # a third of RGB's size
    return _PICTURE_QUALITY[codec]


@dataclass(frozen=True)
class Encoding:
    """Checked creation options: how a GeoTIFF's blocks are laid out and compressed."""

    options: dict[str, str]  # for GDAL's GTiff driver
    block: tuple[int, int]
    force_big: bool
    overviews: int | None  # how many; None for as many as bring the image down to one block
    nodata: float | None = None  # for the encoders that can spare it
    masked: float | None = None  # the nodata value, if the file has a mask in its place

    @classmethod
    def of(
        cls, image: Description, compress: str, creation_options: Mapping[str, Any], cog: bool
    ) -> "Encoding":
        """Takes the options of GDAL's GTiff driver, and the usual ones of its COG driver."""
        options = {key.upper(): str(value).upper() for key, value in creation_options.items()}
        codec = options.setdefault("COMPRESS", compress.upper())
        check_effective(options, codec, cog)
        _drop_fixed(options, cog)
        block = _pop_block(options, 512 if cog else 256)
        overviews = _pop_overview_count(options) if cog else 0
        force_big = _pop_force_big(options, image, cog)
        sides = {"BLOCKYSIZE": str(block[0]), "BLOCKXSIZE": str(block[1])}
        options = {**_for_codec(image, codec, options), **sides, **_FIXED}
        spared = image.storage.nodata if "DISCARD_LSB" in options else None
        masked = image.storage.nodata if codec in _PICTURE_QUALITY else None
        encoding = cls(options, block, force_big, overviews, spared, masked)
        encoding._try_on(image)
        if image.storage.nodata is not None and masked is None and creation_options:
            encoding._check_keeps_nodata(image)
        return encoding

    @property
    def is_planar(self) -> bool:
        return self.options.get("INTERLEAVE") == "BAND"

    @property
    def has_mask(self) -> bool:
        return self.masked is not None

    @property
    def may_lose_values(self) -> bool:
        is_lossy_codec = self.options["COMPRESS"] in (*_PICTURE_QUALITY, "JXL")
        return is_lossy_codec or any(key in self.options for key in _LOSSY if key != "COMPRESS")

    @property
    def is_raw(self) -> bool:
        """Whether a block is its pixels' bytes and nothing else."""
        return self._how_encoded == {"COMPRESS": "NONE"}

    @property
    def is_quickest_deflate(self) -> bool:
        """Whether it is the default for integers, and nothing else."""
        quickest = {"COMPRESS": "DEFLATE", "ZLEVEL": "1", "PREDICTOR": "2"}
        return self._how_encoded == quickest and not self.has_mask

    @property
    def _how_encoded(self) -> dict[str, str]:
        layout = ("PHOTOMETRIC", "BLOCKYSIZE", "BLOCKXSIZE", *_FIXED)
        return {key: value for key, value in self.options.items() if key not in layout}

    def _try_on(self, image: Description) -> None:
        """Encode a small sample and refuse on any complaint: GDAL only logs an unknown option."""
        with gdal_complaints() as complaints:
            try:
                self.encode(np.zeros((len(image.bands), 16, 16), image.storage.dtype))
            except GDAL_ERRORS as error:
                complaints.append(str(error))
        if complaints:
            raise InputError(f"GDAL refuses the creation options: {complaints[0]}")

    def _check_keeps_nodata(self, image: Description) -> None:
        """Lossy options may change the nodata value, or turn other values into it."""
        pixels, fill = trial_pixels(image), image.storage.fill
        with gdal_complaints(), MemoryFile(self.encode(pixels)) as file, file.open() as part:
            decoded = part.read()
        before, after = (np.isnan(x) if np.isnan(fill) else x == fill for x in (pixels, decoded))
        if not np.array_equal(before, after):
            lossy = [f"{key}={self.options[key]}" for key in _LOSSY if key in self.options]
            raise InputError(
                f"The creation options ({', '.join(lossy)}) would not keep the nodata value "
                f"{fill} apart from the other values. Use lossless ones, or another nodata value."
            )

    def _profile(self, shape: tuple[int, ...], dtype: np.dtype) -> dict[str, Any]:
        count, height, width = shape
        return {
            "driver": "GTiff",
            "count": count,
            "height": height,
            "width": width,
            "dtype": dtype,
            **self.options,
        }

    def encode(self, pixels: NDArray, note: str = "") -> bytes:
        """A small TIFF file, whose blocks can be copied into the large one.

        `note` becomes its description, and a mask its second image.
        """
        if self.options["COMPRESS"] == "WEBP":  # GDAL pads with black, which would bleed in
            pixels = np.pad(pixels, [(0, 0), *((0, -n % 16) for n in pixels.shape[1:])], "edge")
        any_transform = Affine.scale(2, -2)  # spares rasterio's warning
        with (
            # Given no session, rasterio may make one for AWS: 10 ms, with the interpreter locked.
            rasterio.Env(
                session=DummySession(), GDAL_NUM_THREADS="1", GDAL_TIFF_INTERNAL_MASK="YES"
            ),
            MemoryFile() as file,
        ):
            with file.open(
                **self._profile(pixels.shape, pixels.dtype),
                transform=any_transform,
                nodata=self.nodata,
            ) as part:
                if note:
                    part.update_tags(TIFFTAG_IMAGEDESCRIPTION=note)
                if self.masked is None:
                    part.write(pixels)
                else:
                    filled, valid = masks.split(pixels, self.masked)
                    # Lossless blocks become a .jpg file. Most of its viewers ignore the mask, and
                    # would show the fill as a staircase.
                    is_lossy = self.options["COMPRESS"] in _PICTURE_QUALITY
                    part.write(filled if is_lossy else pixels)
                    part.write_mask(valid)
            return file.read()

    def decode(self, part: DatasetReader, window: Any = None) -> NDArray:
        """What `encode` was given, but for the compression's loss."""
        pixels = part.read(window=window)
        if self.masked is None:
            return pixels
        return masks.joined(pixels, part.read_masks(1, window=window) > 0, self.masked)

    def write_empty(self, image: Description, path: Path) -> None:
        """A GeoTIFF with all the tags and no blocks."""
        grid, bands = image.grid, image.bands
        place: dict[str, Any] = {}
        if grid.stated_transform is not None:
            place = {"transform": grid.stated_transform, "crs": grid.crs}
        elif grid.gcps:
            place = {"gcps": grid.gcps.to_rasterio(), "crs": grid.gcps.crs or CRS()}
        profile = {**self._profile(image.shape, image.storage.dtype), **place, "SPARSE_OK": "TRUE"}
        nodata = None if self.has_mask else image.storage.nodata
        with (
            rasterio.Env(session=DummySession()),
            QuietWriter(str(path), "w", nodata=nodata, rpcs=grid.rpcs, **profile) as file,
        ):
            file.descriptions = [band.name for band in bands]
            file.scales, file.offsets = [b.scale for b in bands], [b.offset for b in bands]
            file.units = [band.unit for band in bands]
            if any(band.shown_as for band in bands):
                file.colorinterp = [ColorInterp[band.shown_as or "undefined"] for band in bands]
            for index, band in enumerate(bands, start=1):
                for domain, tags in band.tags_by_domain.items():
                    file.update_tags(index, ns=domain or None, **_as_keywords(tags))
            software = {"TIFFTAG_SOFTWARE": f"tiledfusion {__version__}"}
            file.update_tags(**_as_keywords({**image.tags, **software}))


def trial_pixels(image: Description) -> NDArray:
    """A small image that is hard on nodata: scattered gaps, among values near to it and far."""
    storage, random = image.storage, np.random.default_rng(0)
    shape = len(image.bands), 32, 32
    near = float(np.nan_to_num(storage.fill)) + random.integers(-8, 9, shape)
    values = np.where(random.random(shape) < 0.5, near, random.uniform(1, 120, shape))
    if storage.nodata is not None:
        values[:, random.random(shape[1:]) < 0.3] = np.nan
    return converted(values, None, storage)


def _as_keywords(tags: Mapping[str, Any]) -> dict[str, Any]:
    """Without the names that rasterio's `update_tags` takes for its own arguments."""
    return {key: value for key, value in tags.items() if key not in ("bidx", "ns")}

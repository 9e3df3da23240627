"""An output's preview and close-up, as JPEGs with one stretch."""

import math

import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from rasterio.enums import Resampling
from rasterio.io import DatasetWriter, MemoryFile

from tiledfusion.geometry.window import Window
from tiledfusion.graphs import computing
from tiledfusion.picture.fitting import fit_curve
from tiledfusion.picture.stretch import is_picture, natural_gains, picture_bands
from tiledfusion.picture.tone_curve import Curve
from tiledfusion.radiometry.lines import Radiometry
from tiledfusion.scene.labelling.bands import RGB, bands_of
from tiledfusion.scene.raster import Raster
from tiledfusion.survey.account import Cover, Survey, by_place
from tiledfusion.survey.lattice import Lines
from tiledfusion.writers.glimpse import Glimpse, with_gaps_as_nan

_PREVIEW_SIDE = 600  # pixels, at most: STAC's advice for a thumbnail
_CLOSE_UP_SIDE = 400  # pixels
_QUALITY = 88  # of the JPEGs. Lower, their blocks could pass for faults of the fusion.
# A survey is made for an MS. In finer pixels it takes the noise of water for texture.
_SURVEYED_PIXEL = 4  # pixels of the output, at least
_FEWEST_SURVEYED = 128  # pixels a side, which a small image must keep
_PLACES_A_SIDE = 64  # the usual number would take most of a preview's time
# These were chosen by eye, on the real scenes of docs/background/quality.md.
_PALE = 170  # tones in all three colours, above which a pixel counts as cloud. Land is near 112.
_FEWEST_JUDGED = 32  # thinned pixels a side. Fewer are drawn to the thin edge of a cloud.
_RICH_CONTRAST = 40  # tones, down plus across, between neighbours: more is no better


def _has_colours(image: xr.DataArray) -> bool:
    """Other images are shown in grey, since a guess of the bands' order would mislead."""
    return len(image) == 3 or set(RGB) <= {band.shown_as for band in bands_of(image)}


def shown_bands(image: xr.DataArray) -> list[int]:
    if _has_colours(image):
        return picture_bands(image)
    return [min(position, len(image) - 1) for position in range(3)]


class Pictures:
    def __init__(self, glimpse: Glimpse, image: xr.DataArray) -> None:
        """`image` has the labels of the output, of which `glimpse` is complete."""
        self._glimpse, self._survey, self._curve = glimpse, _survey_of(glimpse), None
        self._has_colours = _has_colours(image)
        if not is_picture(image):
            bands = Radiometry.of_bands(image)
            gains = natural_gains([bands[position] for position in glimpse.sieve.bands])
            self._curve = fit_curve(self._survey, [0, 1, 2], gains) or _plain_curve(glimpse.thinned)
        self._thinned = self._colours(glimpse.thinned)

    def _colours(self, values: NDArray) -> NDArray:
        """Bytes, which are 0 on nodata."""
        valid = np.isfinite(values).all(axis=0)
        if self._curve is None:
            return np.where(valid, values.clip(1, 255), 0).astype(np.uint8)
        colours = np.stack([self._curve.bytes_of(v, band) for band, v in enumerate(values)])
        if not self._has_colours:
            colours[:] = colours.sum(axis=0, dtype=np.uint16) // 3
        return colours * valid

    def preview(self, comment: str) -> bytes:
        """Each pixel is the mean of a few, which calms the grain that thinning leaves."""
        scale = min(_PREVIEW_SIDE / max(self._thinned.shape[1:]), 1)
        height, width = (math.ceil(size * scale - 1e-9) for size in self._thinned.shape[1:])
        with MemoryFile() as file, _holding(file, "GTiff", self._thinned) as image:
            colours = image.read(out_shape=(3, height, width), resampling=Resampling.average)
        return _jpeg(colours, comment)

    def close_up(self, output: Raster, comment: str) -> bytes:
        """Reads one small window of the published output."""
        (pixels,) = computing.compute(output.data[:, *self.close_up_window().slices])
        values = with_gaps_as_nan(pixels[self._glimpse.sieve.bands], output.nodata)
        return _jpeg(self._colours(values), comment)

    def close_up_window(self) -> Window:
        """The square with the fewest gaps, and of those the one with most detail on clear land."""
        step, shape = self._glimpse.step, self._glimpse.shape
        height, width = (min(_CLOSE_UP_SIDE, size) for size in shape)
        # The thinned pixels under the square, and the next ones, since a gap may begin between.
        sides = np.add((height, width), 3 * step - 3) // step
        sides = np.minimum(np.maximum(sides, _FEWEST_JUDGED), self._thinned.shape[1:])
        gaps = _box_sums(self._thinned[0] == 0, sides)
        scores = np.where(gaps == gaps.min(), _box_sums(self._interest(), sides), -np.inf)
        corner = np.array(np.unravel_index(scores.argmax(), scores.shape))
        spare = np.maximum(sides * step - (height, width), 0)
        top, left = np.minimum(corner * step + spare // 2, np.subtract(shape, (height, width)))
        return Window.of(height, width, int(top), int(left))

    def _interest(self) -> NDArray:
        """Of each thinned pixel: up to 1 for detail on land, and −1 on cloud."""
        tone = self._thinned.mean(axis=0, dtype=np.float32)
        contrast = sum(np.abs(np.diff(tone, axis=a, prepend=tone.take([0], a))) for a in (0, 1))
        survey = self._survey
        nearest = (
            np.searchsorted((centres[1:] + centres[:-1]) / 2, np.arange(size))
            for centres, size in zip((survey.rows, survey.columns), tone.shape, strict=True)
        )
        is_land = (survey.kinds == Cover.LAND)[np.ix_(*nearest)]
        # The root favours detail all over the square to one strong edge.
        detail = np.sqrt(np.minimum(contrast / _RICH_CONTRAST, 1)) * is_land
        # To a survey, cloud and snow with texture are land too.
        return np.where(self._thinned.min(axis=0) > _PALE, np.float32(-1), detail)


def _survey_of(glimpse: Glimpse) -> Survey:
    """Its places are in the thinned image."""
    thinned = glimpse.thinned
    shape = thinned.shape[1], thinned.shape[2]
    side = min(math.ceil(_SURVEYED_PIXEL / glimpse.step), max(min(shape) // _FEWEST_SURVEYED, 1))
    height, width = (size // side for size in shape)
    squares = thinned[:, : height * side, : width * side].reshape(3, height, side, width, side)
    lines = [Lines.over([range(size)]) for size in (height, width)]
    rows, columns = (
        Lines(each.starts[:: math.ceil(len(each.starts) / _PLACES_A_SIDE)], each.length)
        for each in lines
    )
    seen = squares[:, rows.within(range(height))][:, :, :, columns.within(range(width))]
    centres = rows.centres * side, columns.centres * side
    cells = by_place(seen.mean(axis=(2, 4)), *map(len, centres))
    return Survey.of(shape, *centres, cells, side * glimpse.step)


def _plain_curve(values: NDArray) -> Curve:
    """For valid pixels that are too few for the survey to meet."""
    valid = values[np.isfinite(values)]
    low, high = (float(valid.min()), float(valid.max())) if valid.size else (0, 0)
    return Curve(((low, high if high > low else low + 1),) * 3)


def _box_sums(image: NDArray, sides: NDArray) -> NDArray:
    """Over each box of these sides that lies in the image."""
    for side in sides[::-1]:  # each round also transposes
        totals = np.pad(image.cumsum(axis=1, dtype=float).T, [(1, 0), (0, 0)])
        image = totals[side:] - totals[:-side]
    return image


def _holding(file: MemoryFile, driver: str, colours: NDArray, **options: object) -> DatasetWriter:
    _, height, width = colours.shape
    any_transform = Affine.scale(2, -2)  # rasterio warns of an image that has none
    image = file.open(driver, width, height, 3, transform=any_transform, dtype="uint8", **options)
    image.write(colours)
    return image


def _jpeg(colours: NDArray, comment: str) -> bytes:
    with MemoryFile() as file:
        _holding(file, "JPEG", colours, quality=_QUALITY, comment=comment).close()
        return file.read()

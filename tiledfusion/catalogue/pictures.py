"""An output's preview and close-up, as JPEGs with one stretch."""

import math

import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from rasterio.io import MemoryFile

from tiledfusion.geometry.window import Window
from tiledfusion.graphs import computing
from tiledfusion.picture.fitting import fit_curve
from tiledfusion.picture.stretch import is_picture, natural_gains
from tiledfusion.picture.tone_curve import Curve
from tiledfusion.radiometry.lines import Radiometry
from tiledfusion.scene.labelling.bands import RGB, bands_of
from tiledfusion.scene.raster import Raster
from tiledfusion.writers.glimpse import Glimpse, with_gaps_as_nan

_PREVIEW_SIDE = 600  # pixels, at most: STAC's advice for a thumbnail
_CLOSE_UP_SIDE = 400  # pixels
_QUALITY = 88  # of the JPEGs. Lower, their blocks could pass for faults of the fusion.
# The stretch puts land near 112, water below these tones, and cloud, snow and glare above them.
_GROUND_TONES = (40, 200)
_PALE_INTEREST = -0.5  # a town has about 0.3, so a little cloud outweighs richer texture


def shown_bands(image: xr.DataArray) -> list[int]:
    """Natural colour if the bands say which it is, or else three as they come, or else grey."""
    shown = [band.shown_as for band in bands_of(image)]
    if set(RGB) <= set(shown) and not is_picture(image):
        return [shown.index(colour) for colour in RGB]
    return [0, 1, 2] if len(shown) == 3 else [0, 0, 0]


class Pictures:
    def __init__(self, glimpse: Glimpse, image: xr.DataArray) -> None:
        """`image` has the labels of the output, of which `glimpse` is complete."""
        self._glimpse, self._survey, self._curve = glimpse, glimpse.survey, None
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
        return np.stack([self._curve.bytes_of(v, band) for band, v in enumerate(values)]) * valid

    def preview(self, comment: str) -> bytes:
        """Each pixel is the mean of a few, which calms the grain that thinning leaves."""
        colours = self._thinned
        factor = math.ceil(max(colours.shape[1:]) / _PREVIEW_SIDE)
        margins = [(0, 0), *((0, -size % factor) for size in colours.shape[1:])]
        colours = np.pad(colours, margins, "edge").astype(np.uint16)
        total = sum(colours[:, y::factor, x::factor] for y, x in np.ndindex(factor, factor))
        return _jpeg(np.rint(total / factor**2).astype(np.uint8), comment)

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
        sides = np.minimum(np.add((height, width), 3 * step - 3) // step, self._thinned.shape[1:])
        gaps = _box_sums(self._thinned[0] == 0, sides)
        scores = np.where(gaps == gaps.min(), _box_sums(self._interest(), sides), -np.inf)
        corner = np.array(np.unravel_index(scores.argmax(), scores.shape))
        spare = np.maximum(sides * step - (height, width), 0)
        top, left = np.minimum(corner * step + spare // 2, np.subtract(shape, (height, width)))
        return Window.of(height, width, int(top), int(left))

    def _interest(self) -> NDArray:
        """Of each thinned pixel: up to 1 on ground that the survey found textured."""
        tone = self._thinned.mean(axis=0, dtype=np.float32)
        contrast = sum(np.abs(np.diff(tone, axis=a, prepend=tone.take([0], a))) for a in (0, 1))
        survey, step = self._survey, self._glimpse.step
        nearest = (
            np.searchsorted((centres[1:] + centres[:-1]) / 2, (np.arange(size) + 0.5) * step)
            for centres, size in zip((survey.rows, survey.columns), tone.shape, strict=True)
        )
        is_textured = survey.account.is_textured[np.ix_(*nearest)]
        darkest, palest = _GROUND_TONES
        # The root favours detail all over the square to one strong edge.
        detail = np.sqrt(contrast / 510) * (is_textured & (tone >= darkest))
        return np.where(tone > palest, np.float32(_PALE_INTEREST), detail)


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


def _jpeg(colours: NDArray, comment: str) -> bytes:
    _, height, width = colours.shape
    profile = {"count": 3, "height": height, "width": width, "dtype": "uint8"}
    any_transform = Affine.scale(2, -2)  # rasterio warns of an image that has none
    with MemoryFile() as file:
        options = {"quality": _QUALITY, "comment": comment}
        with file.open(driver="JPEG", transform=any_transform, **profile, **options) as image:
            image.write(colours)
        return file.read()

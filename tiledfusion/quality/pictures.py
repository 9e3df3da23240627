"""Images for the eye."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.io import MemoryFile

from tiledfusion.scene.labelling.bands import RGB, BandInfo

# Evenly spaced from too low, through no error, to too high. The page's legend is drawn from them.
DIFFERENCE_COLOURS = ((20, 70, 190), (255, 255, 255), (190, 25, 30))
_MID_GREY = 0.4
_LEAST_GAMMA = 0.45


def rgb_positions(*descriptions: Sequence[BandInfo]) -> list[int]:
    """Red, green and blue, by the first description of the bands that has all three.

    Otherwise they are the first three bands, and the last band stands in for any that lack.
    """
    for bands in descriptions:
        shown = [band.shown_as for band in bands]
        if set(RGB) <= set(shown):
            return [shown.index(colour) for colour in RGB]
    return [min(i, len(descriptions[0]) - 1) for i in range(3)]


@dataclass(frozen=True)
class Display:
    """Which bands are shown as red, green and blue, and between which values."""

    channels: list[int]
    low: NDArray
    high: NDArray
    gamma: float = 0.8

    @classmethod
    def fitted_to(cls, image: NDArray, bands: Sequence[BandInfo]) -> "Display":
        """A stretch from the 0.5th to the 99.8th percentile of each channel's valid pixels."""
        channels = rgb_positions(bands)
        values = image[channels].reshape(3, -1)
        values = values[:, np.isfinite(values).all(axis=0)]
        values = values if values.size else np.zeros((3, 1))
        low, high = np.percentile(values, [0.5, 99.8], axis=1)[:, :, None, None]
        return cls(channels, low, np.where(high > low, high, low + 1))

    def brightened_for(self, image: NDArray) -> "Display":
        """With a gamma that lifts dark ground beside bright roofs or clouds toward mid-grey."""
        shares = self._shares(image)
        shares = shares[shares > 0]
        if not shares.size or np.median(shares) ** self.gamma >= _MID_GREY:
            return self
        return replace(self, gamma=max(math.log(_MID_GREY, np.median(shares)), _LEAST_GAMMA))

    def _shares(self, image: NDArray) -> NDArray:
        """Where each value lies between `low` and `high`, from 0 to 1."""
        return np.clip((image[self.channels] - self.low) / (self.high - self.low), 0, 1)

    def colours(self, image: NDArray) -> NDArray:
        """The image as (3, y, x) bytes, black on nodata."""
        return _bytes(self._shares(image) ** self.gamma)

    def picture(self, image: NDArray) -> bytes:
        """A PNG that is transparent on nodata."""
        return _png_with_transparent_nodata(self.colours(image), image[self.channels])


def difference_picture(error: NDArray, limit: float) -> bytes:
    """A PNG of each pixel's largest error among the bands, from −limit to +limit."""
    largest = np.take_along_axis(error, np.abs(error).argmax(axis=0)[None], axis=0)[0]
    stops = np.linspace(-limit, limit, len(DIFFERENCE_COLOURS))
    shares = [np.interp(largest, stops, ramp) / 255 for ramp in np.transpose(DIFFERENCE_COLOURS)]
    return _png_with_transparent_nodata(_bytes(np.array(shares)), error)


def _png_with_transparent_nodata(colours: NDArray, values: NDArray) -> bytes:
    opacity = _bytes(np.isfinite(values).all(axis=0, keepdims=True))
    return png(colours if opacity.all() else np.concatenate([colours, opacity]))


def _bytes(shares: NDArray) -> NDArray:
    return np.rint(255 * np.nan_to_num(shares)).astype(np.uint8)


def png(colours: NDArray) -> bytes:
    """Encode (channel, y, x) bytes: red, green, blue and perhaps opacity."""
    count, height, width = colours.shape
    any_transform = Affine.scale(2, -2)  # rasterio warns of an image that has none
    with MemoryFile() as file:
        with file.open(
            driver="PNG",
            count=count,
            height=height,
            width=width,
            dtype="uint8",
            transform=any_transform,
        ) as image:
            image.write(colours)
        return file.read()

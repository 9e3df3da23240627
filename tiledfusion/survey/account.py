"""What a survey found: the kind of ground at each of the places that it looked at."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window

CELL = 8  # pixels a side that are seen of each place

_TOP = 99.7  # the percentile of roughness that is still land where land is 1% of a scene
_ROUGH = 0.3  # of that: the places that show what the land is like
_SMOOTH = 0.2  # of their median roughness; open sea has under 0.1 of a town's
_LAND_LEVELS = (10, 90)  # percentiles of their brightness, between which smooth ground is land


class Kind(IntEnum):
    NODATA = 0
    CONSTANT = 1  # a collar that is not marked as nodata, or saturation in every band
    WATER = 2  # smooth, and darker than the land; deep shadow too
    LAND = 3  # the scene's most textured ground, and whatever is as bright as that
    PALE = 4  # smooth, and brighter than the land: cloud, snow and sand


@dataclass(frozen=True, eq=False)
class Survey:
    """A lattice of places over a whole image. Each stands for the same share of it."""

    shape: tuple[int, int]  # of the image
    rows: NDArray  # the places' centres, in the image's pixels
    columns: NDArray
    pixels: NDArray  # (band, row, column, pixel) float32, with NaN for nodata
    kinds: NDArray  # (row, column)
    roughness: NDArray  # (row, column): comparable only within one survey
    reduction: int  # above 1, `pixels` are of a reduced level, and lack the finest extremes

    @classmethod
    def of(
        cls, shape: tuple[int, int], rows: NDArray, columns: NDArray, seen: NDArray, reduction: int
    ) -> "Survey":
        """`seen` is (band, y, x): the places side by side."""
        cells = seen.reshape(len(seen), len(rows), -1, len(columns), seen.shape[2] // len(columns))
        cells = cells.swapaxes(2, 3)
        kinds, roughness = _classified(cells)
        pixels = cells.reshape(*cells.shape[:3], -1)
        return cls(shape, rows, columns, pixels, kinds, roughness, reduction)

    @property
    def values(self) -> NDArray:
        """The coarse (band, row, column) image: each place's mean, or NaN."""
        return _mean_of_valid(self.pixels, -1)

    def share(self, kind: Kind) -> float:
        """Of the whole image, nodata included."""
        return float(np.mean(self.kinds == kind))

    def pixels_of(self, kind: Kind) -> NDArray:
        """The (band, pixel) values seen of a kind, with NaN where a band has none."""
        return self.pixels[:, self.kinds == kind].reshape(len(self.pixels), -1)

    def places_in(self, window: Window) -> NDArray:
        """A (row, column) mask."""
        rows, columns = (
            (centres >= span.start) & (centres < span.stop)
            for centres, span in zip((self.rows, self.columns), window, strict=True)
        )
        return np.outer(rows, columns)

    def windows(self, kind: Kind, side: int, count: int) -> list[Window]:
        """Up to `count` windows that are full of a kind, and lie far apart."""
        corners = spread_squares(self.rows, self.columns, self.kinds == kind, side, count)
        return [Window.of(side, side, *at).overlap(Window.of(*self.shape)) for at in corners]


def spread_squares(
    rows: NDArray, columns: NDArray, wanted: NDArray, side: int, count: int
) -> list[tuple[int, int]]:
    """The corners, on multiples of `side`, of squares in which most places are `wanted`."""
    (tops, in_row), (lefts, in_column) = (
        np.unique(centres // side * side, return_inverse=True) for centres in (rows, columns)
    )
    found = np.zeros((len(tops), len(lefts)))
    np.add.at(found, (in_row[:, None], in_column), wanted)
    # Squares differ in how many places they have, and one place alone may be chance.
    fullness = found / (np.outer(np.bincount(in_row), np.bincount(in_column)) + 1)
    corners: list[tuple[int, int]] = []
    distance = np.full(fullness.shape, np.inf)
    while len(corners) < count and fullness.any():
        is_full = fullness >= fullness.max() / 2
        score = np.where(is_full, distance, 0) if corners else fullness
        row, column = np.unravel_index(np.argmax(score), score.shape)
        corners.append((int(tops[row]), int(lefts[column])))
        distance = np.minimum(distance, np.hypot(tops[:, None] - tops[row], lefts - lefts[column]))
        fullness[row, column] = 0
    return corners


def _mean_of_valid(values: NDArray, axis: int) -> NDArray:
    valid = np.isfinite(values)
    counts = valid.sum(axis)
    totals = values.sum(axis, float, where=valid)
    return np.where(counts, totals / np.maximum(counts, 1), np.nan)


def _detail(cells: NDArray) -> NDArray:
    """A typical second difference in each cell, which neither a slope nor one edge raises."""
    steps = [np.abs(np.diff(cells, 2, axis)).reshape(*cells.shape[:-2], -1) for axis in (-2, -1)]
    return _mean_of_valid(np.sqrt(np.concatenate(steps, -1)), -1) ** 2


def _classified(cells: NDArray) -> tuple[NDArray, NDArray]:
    """The kind and the roughness of (band, row, column, y, x) cells."""
    brightness = _mean_of_valid(_mean_of_valid(cells.reshape(*cells.shape[:3], -1), -1), 0)
    detail = np.nan_to_num(_mean_of_valid(np.array([_detail(band) for band in cells]), 0))
    kinds = np.where(np.isnan(brightness), Kind.NODATA, Kind.CONSTANT).astype(np.uint8)
    varies = detail > 0
    roughness = np.zeros(detail.shape)
    if not varies.any():
        return kinds, roughness
    level, detail = brightness[varies], detail[varies]
    # Over the root of the light, as noise grows: so neither dark water nor snow looks rough.
    light = level - min(level.min(), 0) + np.median(detail)
    rough = roughness[varies] = detail / np.sqrt(light)
    is_rough = rough >= _ROUGH * np.percentile(rough, _TOP)
    is_smooth = rough < _SMOOTH * np.median(rough[is_rough])
    dark, bright = np.percentile(level[is_rough], _LAND_LEVELS)
    kinds[varies] = np.select(
        [is_smooth & (level < dark), is_smooth & (level > bright)],
        [Kind.WATER, Kind.PALE],
        Kind.LAND,
    )
    return kinds, roughness

"""What a survey found: the kind of ground at each of the places that it looked at."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window
from tiledfusion.kernels.roughness import level_and_detail

CELL = 8  # pixels a side that are seen of each place

_TOP = 99.7  # the percentile of roughness that is still land where land is 1% of a scene
_ROUGH = 0.3  # of that: the places that show what the land is like
_SMOOTH = 0.2  # of their median detail; open sea and snow have about 0.1 of a town's
_LAND_LEVELS = (10, 90)  # percentiles of their brightness, between which smooth ground is land


class Cover(IntEnum):
    NODATA = 0
    CONSTANT = 1  # a collar that is not marked as nodata, or saturation in every band
    WATER = 2  # smooth, and darker than the land; deep shadow too
    LAND = 3  # the scene's most textured ground, and whatever is as bright as that
    PALE = 4  # smooth, and brighter than the land: cloud, snow and sand


@dataclass(frozen=True, eq=False)
class Account:
    """The kind of each of some places. Each is judged against the others."""

    kinds: NDArray
    is_textured: NDArray

    @classmethod
    def of(cls, cells: NDArray) -> "Account":
        """`cells` is (band, …, y, x), with NaN for nodata.

        The detail is a typical second difference, which neither a slope nor one edge raises.
        """
        places = np.ascontiguousarray(cells, np.float32).reshape(-1, *cells.shape[-2:])
        by_band = np.empty((2, *cells.shape[:-2]))
        level_and_detail(places, *by_band.reshape(2, -1))
        brightness, detail = _mean_of_valid(by_band, 1)
        kinds = np.where(np.isnan(brightness), Cover.NODATA, Cover.CONSTANT).astype(np.uint8)
        varies, is_textured = detail > 0, np.zeros(kinds.shape, bool)
        if not varies.any():
            return cls(kinds, is_textured)
        level, detail = brightness[varies], detail[varies]
        light = level - min(level.min(), 0) + np.median(detail)
        # Over the root of the light, as noise grows: so neither dark water nor snow looks rough.
        roughness = detail / np.sqrt(light)
        is_rough = roughness >= _ROUGH * np.percentile(roughness, _TOP)
        # Water has little detail in counts, and snow little for its light.
        is_smooth = np.any(
            [each < _SMOOTH * np.median(each[is_rough]) for each in (detail, detail / light)],
            axis=0,
        )
        dark, bright = np.percentile(level[is_rough], _LAND_LEVELS)
        kinds[varies] = np.select(
            [is_smooth & (level < dark), is_smooth & (level > bright)],
            [Cover.WATER, Cover.PALE],
            Cover.LAND,
        )
        is_textured[varies] = ~is_smooth
        return cls(kinds, is_textured)

    def typical_of(self, kind: Cover) -> NDArray:
        """The places to learn a kind from: of land, only those with texture."""
        return self.is_textured if kind == Cover.LAND else self.kinds == kind


@dataclass(frozen=True, eq=False)
class Survey:
    """A lattice of places over a whole image. Each stands for the same share of it."""

    shape: tuple[int, int]  # of the image
    rows: NDArray  # the places' centres, in the image's pixels
    columns: NDArray
    pixels: NDArray  # (band, row, column, pixel) float32, with NaN for nodata
    account: Account
    reduction: int  # above 1, `pixels` are of a reduced level, and lack the finest extremes

    @classmethod
    def of(
        cls, shape: tuple[int, int], rows: NDArray, columns: NDArray, cells: NDArray, reduction: int
    ) -> "Survey":
        """`cells` is as `by_place` gives it."""
        cells = np.ascontiguousarray(cells)
        pixels = cells.reshape(*cells.shape[:3], -1)
        return cls(shape, rows, columns, pixels, Account.of(cells), reduction)

    @property
    def kinds(self) -> NDArray:
        """The `Cover` of each (row, column)."""
        return self.account.kinds

    @property
    def values(self) -> NDArray:
        """The coarse (band, row, column) image: each place's mean, or NaN."""
        return _mean_of_valid(self.pixels, -1)

    def share(self, kind: Cover) -> float:
        """Of the whole image, nodata included."""
        return float(np.mean(self.kinds == kind))

    def pixels_of(self, kind: Cover) -> NDArray:
        """The (band, pixel) values seen of a kind, with NaN where a band has none."""
        return self.pixels[:, self.kinds == kind].reshape(len(self.pixels), -1)

    def windows(self, kind: Cover, side: int, count: int) -> list[Window]:
        """Up to `count` windows that are full of a kind, and lie far apart."""
        corners = spread_squares(
            self.rows, self.columns, self.account.typical_of(kind), side, count
        )
        return [Window.of(side, side, *at).overlap(Window.of(*self.shape)) for at in corners]


def by_place(seen: NDArray, rows: int, columns: int) -> NDArray:
    """So many places, which lie side by side in (band, y, x), as (band, row, column, y, x)."""
    return seen.reshape(len(seen), rows, -1, columns, seen.shape[2] // columns).swapaxes(2, 3)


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

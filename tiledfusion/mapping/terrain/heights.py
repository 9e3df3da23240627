"""A raster of heights over the ground that is needed, without voids."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.errors import InputError, notify
from tiledfusion.geometry.window import Window
from tiledfusion.mapping.terrain.height_raster import HeightRaster
from tiledfusion.mapping.terrain.meaning import HeightRange, beyond
from tiledfusion.mapping.terrain.posts import MARGIN, Bounds, described, lattice, missed, span
from tiledfusion.mapping.terrain.voids import RELAXATIONS, bilinear, enlarged, filled, relaxed
from tiledfusion.scene.limits import check_size

_MOST_CELLS = 240 * 240  # in the summary, which travels to every worker
_READ_SIDE = 1024  # posts
NOTICEABLE = 0.01  # of the ground
# RPCs are fitted over a coarse model's heights, which misses peaks and pits by about this much.
FAR = 150.0  # metres
_SHORE = 10.0  # metres. A void among lower heights is the sea, which many DEMs leave out.


def _holds(window: Window, row: NDArray, column: NDArray) -> NDArray[np.bool_]:
    rows, columns = window
    is_in_rows = (rows.start <= row) & (row < rows.stop)
    return is_in_rows & (columns.start <= column) & (column < columns.stop)


def _blocks(window: Window) -> Iterator[Window]:
    rows, columns = window
    for top in range(0, len(rows), _READ_SIDE):
        for left in range(0, len(columns), _READ_SIDE):
            yield Window(rows[top : top + _READ_SIDE], columns[left : left + _READ_SIDE])


class _HeightScan:
    """One pass over a window: its extremes, a hash, and the mean and extremes of each cell."""

    def __init__(self, raster: HeightRaster, window: Window, plausible: tuple[float, float]):
        shape = window.shape
        self.factor = math.ceil(math.sqrt(math.prod(shape) / _MOST_CELLS))
        cells = tuple(-(-size // self.factor) for size in shape)
        self.sums, self.counts = np.zeros(cells), np.zeros(cells, np.int64)
        self.lows, self.highs = np.full(cells, np.inf), np.full(cells, -np.inf)
        self.lowest, self.highest, self.implausible = math.inf, -math.inf, 0
        self.has_zeros = False
        self.hash = hashlib.sha256()
        for copy in raster.posts.copies():
            for block in _blocks(window.overlap(copy)):
                self._add(raster.read(block), block.within(window), plausible)

    def _add(self, metres: NDArray, place: tuple[slice, ...], limits: tuple[float, float]) -> None:
        is_known = (metres >= limits[0]) & (metres <= limits[1])
        self.implausible += int(np.count_nonzero(~is_known & ~np.isnan(metres)))
        self.lowest = min(self.lowest, float(metres.min(where=is_known, initial=math.inf)))
        self.highest = max(self.highest, float(metres.max(where=is_known, initial=-math.inf)))
        self.has_zeros |= bool((metres == 0).any())
        known = np.where(is_known, metres, 0)
        self.hash.update(known.tobytes() + np.packbits(is_known).tobytes())
        (rows, tops), (columns, lefts) = (
            np.unique(np.arange(part.start, part.stop) // self.factor, return_index=True)
            for part in place
        )
        for total, values in ((self.sums, known), (self.counts, is_known)):
            by_rows = np.add.reduceat(values, tops, 0, total.dtype)
            total[np.ix_(rows, columns)] += np.add.reduceat(by_rows, lefts, 1)
        for best, keep in ((self.lows, np.fmin), (self.highs, np.fmax)):
            by_rows = keep.reduceat(np.where(is_known, metres, np.nan), tops, 0)
            cells = np.ix_(rows, columns)
            best[cells] = keep(best[cells], keep.reduceat(by_rows, lefts, 1))

    def cell_extremes(self, shape: tuple[int, int]) -> NDArray[np.int16]:
        """(lowest or highest, row, column) in whole metres. A void may be filled with any."""
        rows, columns = (np.bincount(np.arange(size) // self.factor) for size in shape)
        is_whole = self.counts >= np.outer(rows, columns)
        lows = np.floor(np.where(is_whole, self.lows, self.lowest))
        return np.array([lows, np.ceil(np.where(is_whole, self.highs, self.highest))], np.int16)

    def means(self) -> NDArray[np.float32]:
        with np.errstate(invalid="ignore"):
            return (self.sums / self.counts).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Surface:
    raster: HeightRaster
    window: Window  # the posts needed, which may reach beyond the raster
    middle_lon: float
    plausible: tuple[float, float]  # other values are voids that the raster does not mark
    summary: NDArray[np.float32]  # the window in cells, with its voids filled
    is_void: NDArray[np.bool_]  # the summary's cells that have no height of their own
    factor: int  # posts along a cell. If 1, the raster is not read again.
    extremes: tuple[float, float]
    cell_extremes: NDArray[np.int16]  # (lowest or highest, row, column) of the summary's cells
    spacing: float  # metres between posts, along the denser axis
    uncovered: float  # the share of the bounds that lies beyond the raster
    void: float  # the share that lies in the raster's voids
    has_zeros: bool
    contents: str  # a hash of the heights and their place

    @classmethod
    def of(cls, raster: HeightRaster, bounds: Bounds, plausible: tuple[float, float]) -> "Surface":
        lon, lat = lattice(bounds)
        middle = float(lon.mean())
        rows, columns = raster.posts.at(lon, lat, middle)
        if not np.isfinite(rows + columns).all():
            raise missed(raster.label, bounds)
        window = Window(span(rows, MARGIN), span(columns, MARGIN))
        if not any(all(window.overlap(copy)) for copy in raster.posts.copies()):
            raise missed(raster.label, bounds)
        check_size((1, *window.shape), f"{raster.label}, under the scene,")
        scan = _HeightScan(raster, window, plausible)
        if not scan.counts.any():
            raise InputError(
                f"{raster.label} has only nodata, or values outside {plausible[0]:g} to "
                f"{plausible[1]:g} m, where the scene lies: {described(bounds)}."
            )
        if scan.implausible:
            notify(
                f"{raster.label} has {scan.implausible} values outside {plausible[0]:g} to "
                f"{plausible[1]:g} m under the scene. They are taken as voids, and filled in."
            )
        means = scan.means()
        row, column = np.rint(rows).astype(int), np.rint(columns).astype(int)
        is_inside = np.any([_holds(copy, row, column) for copy in raster.posts.copies()], axis=0)
        cell = (row - window[0].start) // scan.factor, (column - window[1].start) // scan.factor
        scan.hash.update(
            repr((tuple(window), tuple(raster.posts.transform), raster.posts.crs)).encode()
        )
        return cls(
            raster=raster if scan.factor > 1 else raster.without_pixels(),
            window=window,
            middle_lon=middle,
            plausible=plausible,
            summary=filled(means),
            is_void=np.isnan(means),
            factor=scan.factor,
            extremes=(scan.lowest, scan.highest),
            cell_extremes=scan.cell_extremes(window.shape),
            spacing=raster.posts.spacing(middle, float(lat.mean())),
            uncovered=float(np.mean(~is_inside)),
            void=float(np.mean(is_inside & np.isnan(means[cell]))),
            has_zeros=scan.has_zeros,
            contents=scan.hash.hexdigest()[:32],
        )

    def report_gaps(self) -> None:
        if self.uncovered > NOTICEABLE:
            notify(
                f"{self.raster.label} leaves out {self.uncovered:.0%} of the ground round the "
                "scene. That ground takes the heights at its edge, so positions there are less "
                "exact."
            )
        if self.void > NOTICEABLE:
            notify(
                f"{self.raster.label} has no heights for {self.void:.0%} of the ground round the "
                "scene. They are filled in from the heights around, which suits water best."
            )

    def _nearest_posts(self, lon: NDArray, lat: NDArray) -> NDArray:
        posts = self.raster.posts.at(lon, lat, self.middle_lon)
        return np.rint(np.nan_to_num(posts, posinf=0, neginf=0)).astype(int)

    def _cells_of(self, posts: NDArray) -> tuple[NDArray, ...]:
        return tuple(
            np.clip(along - axis.start, 0, len(axis) - 1) // self.factor
            for along, axis in zip(posts, self.window, strict=True)
        )

    def roughly_at(self, lon: NDArray, lat: NDArray) -> NDArray:
        """Metres from the summary, so that nothing is read."""
        return self.summary[self._cells_of(self._nearest_posts(lon, lat))]

    def lacks(self, lon: NDArray, lat: NDArray) -> NDArray[np.bool_]:
        """Whether each point is beyond the raster, or in a void on land."""
        posts = self._nearest_posts(lon, lat)
        is_inside = np.any([_holds(copy, *posts) for copy in self.raster.posts.copies()], axis=0)
        cells = self._cells_of(posts)
        return ~is_inside | (self.is_void[cells] & (np.abs(self.summary[cells]) > _SHORE))

    def is_filled_with_zeros(self, expected: HeightRange, geoid_height: float) -> bool:
        """Whether it has zeros among other heights, in a scene whose RPCs rule out sea level."""
        is_far = beyond(expected, geoid_height) > FAR
        return bool(is_far and self.has_zeros and self.extremes != (0, 0))

    def report_misfit(self, expected: HeightRange, geoid_height: float) -> None:
        """`expected` is the range of the scene's RPCs."""
        metres = self.summary + geoid_height
        is_far = beyond(expected, metres) > FAR
        if is_far.mean() > NOTICEABLE:
            notify(
                f"{self.raster.label} puts {is_far.mean():.0%} of the ground at about "
                f"{np.median(metres[is_far]):.0f} m, far outside the heights that the RPCs were "
                f"made for: {expected[0]:.0f} to {expected[1]:.0f} m. If it is wrong, the map is "
                "misplaced. State its unit (gdal_edit -units ft), or the value of its gaps "
                "(-a_nodata)."
            )

    def at(self, lon: NDArray, lat: NDArray) -> NDArray[np.float64]:
        """Metres, bilinear between the posts. Beyond the bounds, those at their edge."""
        rows, columns = self.raster.posts.at(lon, lat, self.middle_lon)
        is_placed = np.isfinite(rows) & np.isfinite(columns)
        rows, columns = (
            np.clip(positions[is_placed] - axis.start, 0, len(axis) - 1)
            for positions, axis in zip((rows, columns), self.window, strict=True)
        )
        metres = np.full(is_placed.shape, np.nan)
        if rows.size:
            metres[is_placed] = self._between_posts(rows, columns)
        return metres

    def extremes_within(self, lon: NDArray, lat: NDArray) -> NDArray:
        """(lowest or highest, ...): limits to the heights in areas given as (corner, ...)."""
        posts = np.nan_to_num(self.raster.posts.at(lon, lat, self.middle_lon), posinf=0, neginf=0)
        limits, starts = self.cell_extremes, []
        for axis, (along, extent) in enumerate(zip(posts, self.window, strict=True), start=1):
            first, last = (
                np.clip(end - extent.start, 0, len(extent) - 1).astype(int) // self.factor
                for end in (along.min(axis=0), along.max(axis=0) + 1)
            )
            # Each cell takes in those after it, as far as the largest area reaches.
            following = np.minimum(np.arange(limits.shape[axis]) + 1, limits.shape[axis] - 1)
            for _ in range((last - first).max()):
                lows, highs = limits.take(following, axis)
                limits = np.array([np.minimum(limits[0], lows), np.maximum(limits[1], highs)])
            starts.append(first)
        return limits[:, starts[0], starts[1]]

    def _between_posts(self, rows: NDArray, columns: NDArray) -> NDArray[np.float64]:
        """Positions count from the window's corner."""
        if self.factor == 1:
            return bilinear(self.summary, rows, columns)
        near = Window(span(rows), span(columns))
        if math.prod(near.shape) <= 4 * _READ_SIDE**2:
            return bilinear(self._posts(near), rows - near.rows.start, columns - near.columns.start)
        # Points far apart on a fine DEM: all that lies between them may not fit in memory.
        longer = rows if len(near.rows) > len(near.columns) else columns
        is_early = longer < (longer.min() + longer.max()) / 2
        metres = np.empty(rows.shape)
        for half in (is_early, ~is_early):
            metres[half] = self._between_posts(rows[half], columns[half])
        return metres

    def _posts(self, window: Window) -> NDArray:
        metres = self._known(window)
        if not np.isnan(metres).any():
            return metres
        # With all that the relaxation reaches, a void is filled alike in every window.
        wide = window.widened(RELAXATIONS)
        metres = relaxed(self._known(wide), enlarged(self.summary, self.factor, *wide))
        return metres[RELAXATIONS:-RELAXATIONS, RELAXATIONS:-RELAXATIONS]

    def _known(self, window: Window) -> NDArray:
        wanted = window.moved(*self.window.corner)
        surveyed = wanted.overlap(self.window)
        metres = np.full(wanted.shape, np.nan, np.float32)
        metres[surveyed.within(wanted)] = self.raster.read(surveyed)
        metres[(metres < self.plausible[0]) | (metres > self.plausible[1])] = np.nan
        return metres

"""One fusion, as each task sees it: from an excerpt to a finished tile."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiledfusion import chain, halo, planes
from tiledfusion.calibration.record import Calibration
from tiledfusion.errors import RunError
from tiledfusion.excerpt import Excerpt, both, crop
from tiledfusion.geometry.axes import Axes, Window, overlap, shape_of, within
from tiledfusion.geometry.fields import Warp
from tiledfusion.methods.base import Method
from tiledfusion.planes import Mask, Plane
from tiledfusion.storage import Storage
from tiledfusion.tile import Band, Tile


def _placed(excerpt: Excerpt, shift: Sequence[float]) -> tuple[Axes, tuple[slice, slice]]:
    """The MS pixels that lie over the excerpt's pan once shifted: their axes and their slices."""
    axes, slices = [], []
    for axis, pan, held, each, (before, after) in zip(
        excerpt.axes, excerpt.pan_window, excerpt.ms_window, shift, excerpt.unsampled, strict=True
    ):
        local = axis.shifted(each).window(pan, held)
        cells = local.ms_under(range(before, len(pan) - after))
        axes.append(local.window(range(len(pan)), cells))
        slices.append(slice(cells.start, cells.stop))
    return (axes[0], axes[1]), (slices[0], slices[1])


@dataclass(frozen=True)
class Job:
    method: Method
    calibration: Calibration
    storage: Storage
    trims_halo: bool = False

    def __dask_tokenize__(self) -> Any:
        return (
            self.method.name,
            self.method.parameters,
            self.calibration.to_dict(),
            repr(self.storage),
            self.trims_halo,
        )

    @cached_property
    def warps(self) -> list[Warp | None]:
        return chain.warps_of(self.calibration)

    @cached_property
    def _shared_warp(self) -> Warp | None:
        return chain.shared_warp(self.calibration)

    @cached_property
    def displacement(self) -> float:
        """The most that a band lies from the metadata's position, in pan pixels."""
        pairs = zip(self.calibration.bands, self.warps, strict=True)
        return max(
            max(map(abs, band.shift)) + (warp.largest if warp else 0) for band, warp in pairs
        )

    @cached_property
    def _largest_sigma(self) -> float:
        return max(band.sigma for band in self.calibration.bands)

    def reach(self, axes: Axes, level: float = 0) -> float:
        """The method's, for the most blurred band."""
        return self.method.reach_on(level, max(axis.ratio for axis in axes), self._largest_sigma)

    def halo(self, axes: Axes, darkest: float = 0) -> int:
        """For ground whose pan is nowhere below `darkest`."""
        reach = self.reach(axes, darkest / math.sqrt(self.calibration.mean_square))
        # Up to an MS pixel of shift can leave a tile's edge without a sample of its own.
        reach += min(self.displacement, max(axis.ratio for axis in axes))
        return 4 * math.ceil((reach + 2 * chain.REACH * any(self.warps)) / 4)

    def _tile(self, excerpt: Excerpt, bands: range, chosen: Sequence[int]) -> Tile:
        """The excerpt holds the scene's `bands`; the tile gets those at the positions `chosen`."""
        views = []
        for position in chosen:
            record = self.calibration.bands[bands[position]]
            axes, cells = _placed(excerpt, record.shift)
            views.append(
                Band(
                    bands[position],
                    axes,
                    self.displacement,
                    record.sigma,
                    record.peak or self.calibration.peak,
                    record.noise,
                    excerpt.ms[position][cells],
                    crop(excerpt.present[position], cells),
                    excerpt.valid(position),
                )
            )
        mean_shift = np.mean([band.shift for band in self.calibration.bands], axis=0).tolist()
        rows, columns = excerpt.pan_window
        return Tile(
            planes.ensure(excerpt.pan),
            excerpt.pan_valid,
            views,
            _placed(excerpt, mean_shift)[0],
            self.calibration.peak,
            self.calibration.mean_square,
            (rows.start, columns.start),
            excerpt.is_counts,
        )

    def _groups(
        self, excerpt: Excerpt, bands: range, together: bool
    ) -> Iterator[tuple[Tile, Window, Warp | None]]:
        """The bands that share a geometry as one tile, with its window and its warp."""
        everything, reach = range(len(bands)), math.ceil(self.reach(excerpt.axes))
        if self._shared_warp is None:
            yield self._tile(excerpt, bands, everything), excerpt.pan_window, None
        elif together:
            ms = [
                chain.coregistered(
                    excerpt,
                    k,
                    self.calibration.bands[band].shift,
                    self.warps[band],
                    self._shared_warp,
                )
                for k, band in enumerate(bands)
            ]
            warped = chain.in_band_geometry(replace(excerpt, ms=ms), self._shared_warp, reach)
            yield self._tile(warped, bands, everything), warped.pan_window, self._shared_warp
        else:
            for position, warp in enumerate(self.warps[band] for band in bands):
                warped = chain.in_band_geometry(excerpt, warp, reach) if warp else excerpt
                yield self._tile(warped, bands, [position]), warped.pan_window, warp

    def fit(self, *sample: Excerpt) -> Any:
        """The method's scene-wide statistics."""
        bands = range(len(self.calibration.bands))
        tiles = [next(self._groups(e, bands, together=True))[0] for e in sample if e.has_values]
        if not tiles:
            raise RunError("The scene's sample has no valid pixel. Calibrate on this scene.")
        return self.method.fit(tiles)

    def _fused(
        self, excerpt: Excerpt, window: Window, bands: range, fitted: Any
    ) -> Iterator[tuple[Plane, Mask | None]]:
        """Each band on `window`, and where it has a value."""
        method, inner = self.method, within(window, excerpt.pan_window)
        for tile, held, warp in self._groups(excerpt, bands, method.couples_bands):
            for band, plane in zip(tile.bands, method.fuse(tile, fitted), strict=True):
                valid = tile.valid if method.couples_bands and method.spreads_nodata else band.valid
                if warp is None:
                    yield plane[inner], crop(valid, inner)
                else:
                    values, reached = chain.in_pan_geometry(plane, valid, held, warp, window)
                    yield (
                        values,
                        both(crop(excerpt.valid(band.index - bands.start), inner), reached),
                    )

    def __call__(
        self, excerpt: Excerpt | None, core: Window, bands: range, fitted: Any = None
    ) -> NDArray:
        shape = (len(bands), *shape_of(core))
        if excerpt is None:
            return self.storage.blank(shape)
        window = overlap(core, excerpt.pan_window)
        if self.trims_halo:
            excerpt = halo.trimmed(excerpt, window, partial(self.halo, excerpt.axes))
        if self.method.fits_samples:
            excerpt = halo.without_cut_samples(excerpt, window, self._largest_sigma)
        out = np.empty(shape, self.storage.dtype)
        if window != core:
            out[...] = self.storage.fill
        for layer, (values, valid) in zip(
            out, self._fused(excerpt, window, bands, fitted), strict=True
        ):
            masked = values if valid is None else np.where(valid, values, np.float32("nan"))
            self.storage.put(masked, layer[within(window, core)])
        return out

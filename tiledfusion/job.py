"""One fusion, as each task sees it: from an excerpt to a finished tile."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiledfusion import chain, planes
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
    for axis, pan, held, each in zip(
        excerpt.axes, excerpt.pan_window, excerpt.ms_window, shift, strict=True
    ):
        local = axis.shifted(each).window(pan, held)
        cells = local.ms_under(range(len(pan)))
        axes.append(local.window(range(len(pan)), cells))
        slices.append(slice(cells.start, cells.stop))
    return (axes[0], axes[1]), (slices[0], slices[1])


@dataclass(frozen=True)
class Job:
    method: Method
    calibration: Calibration
    storage: Storage

    def __dask_tokenize__(self) -> Any:
        return (
            self.method.name,
            self.method.parameters,
            self.calibration.to_dict(),
            repr(self.storage),
        )

    @cached_property
    def warps(self) -> list[Warp | None]:
        return chain.warps_of(self.calibration)

    @cached_property
    def displacement(self) -> float:
        """The most that a band lies from the metadata's position, in pan pixels."""
        pairs = zip(self.calibration.bands, self.warps, strict=True)
        return max(
            max(map(abs, band.shift)) + (warp.largest if warp else 0) for band, warp in pairs
        )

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
        )

    def _in_one_geometry(self, excerpt: Excerpt, bands: range) -> Tile:
        ms = list(excerpt.ms)
        for position, band in enumerate(bands):
            if warp := self.warps[band]:
                ms[position] = chain.coregistered(
                    excerpt, position, warp, self.calibration.bands[band].shift
                )
        return self._tile(replace(excerpt, ms=ms), bands, range(len(bands)))

    def fit(self, *sample: Excerpt) -> Any:
        """The method's scene-wide statistics."""
        bands = range(len(self.calibration.bands))
        tiles = [self._in_one_geometry(excerpt, bands) for excerpt in sample if excerpt.has_values]
        if not tiles:
            raise RunError("The scene's sample has no valid pixel. Calibrate on this scene.")
        return self.method.fit(tiles)

    def _fused(
        self, excerpt: Excerpt, window: Window, bands: range, fitted: Any
    ) -> Iterator[tuple[Plane, Mask | None]]:
        """Each band on `window`, and where it has a value."""
        inner = within(window, excerpt.pan_window)
        if self.method.couples_bands or not any(self.warps):
            tile = self._in_one_geometry(excerpt, bands)
            for band, plane in zip(tile.bands, self.method.fuse(tile, fitted), strict=True):
                yield (
                    plane[inner],
                    crop(tile.valid if self.method.couples_bands else band.valid, inner),
                )
            return
        for position, band in enumerate(bands):
            warp = self.warps[band]
            warped = chain.in_band_geometry(excerpt, warp) if warp else excerpt
            tile = self._tile(warped, bands, [position])
            (plane,) = self.method.fuse(tile, fitted)
            result, reached = plane[inner], None
            if warp:
                valid = tile.bands[0].valid
                result, reached = chain.in_pan_geometry(
                    plane, valid, warped.pan_window, warp, window
                )
            yield result, both(crop(excerpt.valid(position), inner), reached)

    def __call__(
        self, excerpt: Excerpt | None, core: Window, bands: range, fitted: Any = None
    ) -> NDArray:
        shape = (len(bands), *shape_of(core))
        if excerpt is None:
            return self.storage.blank(shape)
        window = overlap(core, excerpt.pan_window)
        out = np.empty(shape, self.storage.dtype)
        if window != core:
            out[...] = self.storage.fill
        for layer, (values, valid) in zip(
            out, self._fused(excerpt, window, bands, fitted), strict=True
        ):
            masked = values if valid is None else np.where(valid, values, np.float32("nan"))
            self.storage.put(masked, layer[within(window, core)])
        return out

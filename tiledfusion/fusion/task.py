"""One fusion, as each task sees it: from an excerpt to a finished tile."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiledfusion.calibration import warp_chain
from tiledfusion.calibration.colours.measuring import measure_colours
from tiledfusion.calibration.placement import BandPlacement, PlacedTile
from tiledfusion.calibration.record import Calibration
from tiledfusion.errors import RunError
from tiledfusion.fusion import halo
from tiledfusion.geometry.axes import Axes
from tiledfusion.geometry.fields import Warp
from tiledfusion.geometry.window import Window
from tiledfusion.kernels.pixels import masked
from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.methods.base import Method
from tiledfusion.scene.data_types import Storage
from tiledfusion.scene.excerpt import Excerpt, both, crop

_JITTER_REACH = 1.6  # times as far, for the windows along a row or a column


@dataclass(frozen=True)
class Job:
    """What every tile's task shares. Calling it fuses one tile."""

    method: Method
    calibration: Calibration
    storage: Storage
    trims_halo: bool = False
    outputs: tuple[int, ...] | None = None  # the bands to fuse, if the others are only read

    def __dask_tokenize__(self) -> Any:
        return (
            self.method.name,
            self.method.parameters,
            self.calibration.to_dict(),
            repr(self.storage),
            self.trims_halo,
            self.outputs,
        )

    @cached_property
    def _placement(self) -> BandPlacement:
        return BandPlacement(self.calibration)

    @property
    def warps(self) -> list[Warp | None]:
        """Each band's warp, or None for a band that needs none."""
        return self._placement.warps

    @property
    def displacement(self) -> float:
        """The farthest that a band lies from its nominal position, in pan pixels."""
        return self._placement.displacement

    @cached_property
    def _largest_sigma(self) -> float:
        return max(band.sigma for band in self.calibration.bands)

    def reach(self, axes: Axes, level: float = 0) -> float:
        """The method's reach in pan pixels, for the most blurred band.

        `level` is as in `Method.reach_on`.
        """
        ratio = max(axis.ratio for axis in axes)
        if self.method.uses_colours and self.calibration.repeat:
            # Its windows are sized in the sensor's own pixels, and it follows whole rows' jitter.
            ratio *= max(self.calibration.repeat) * _JITTER_REACH
        return self.method.reach_on(level, ratio, self._largest_sigma)

    def halo(self, axes: Axes, darkest: float = 0) -> int:
        """The halo in pan pixels, a multiple of 4, where the pan is never below `darkest`."""
        reach = self.reach(axes, darkest / math.sqrt(self.calibration.mean_square))
        # A shift can move the nearest sample up to one MS pixel away from a tile's edge.
        reach += min(self.displacement, max(axis.ratio for axis in axes))
        warp_reach = 2 * warp_chain.REACH * any(self.warps)  # there and back
        return 4 * math.ceil((reach + warp_reach) / 4)

    def _groups(self, excerpt: Excerpt, bands: range) -> Iterator[PlacedTile]:
        """The bands that share a geometry, as one tile."""
        reach = math.ceil(self.reach(excerpt.axes))
        if self.method.couples_bands or not any(self.warps):
            yield self._placement.together(excerpt, bands, reach)
        else:
            for position in range(len(bands)):
                yield self._placement.alone(excerpt, bands, position, reach)

    def fit(self, *sample: Excerpt) -> Any:
        """The method's scene-wide statistics."""
        if self.method.uses_colours:  # as the calibration sees it, so that both measure the same
            tiles = self._placement.colour_sample(sample)
        else:
            tiles = self._placement.sample(sample, math.ceil(self.reach(sample[0].axes)))
        if not tiles:
            raise RunError(
                "The places sampled in this scene have no valid pixel. If the calibration "
                "(shift and blur) is another scene's, leave it out."
            )
        if self.method.uses_colours and tiles[0].colours is None:
            colours = measure_colours(tiles)
            tiles = [replace(tile, colours=colours) for tile in tiles]
        return self.method.fit(tiles)

    def _fused(
        self, excerpt: Excerpt, window: Window, bands: range, fitted: Any
    ) -> Iterator[tuple[Plane, Mask | None]]:
        """Each band on `window`, and where it has a value."""
        method, inner = self.method, window.within(excerpt.pan_window)
        for placed in self._groups(excerpt, bands):
            tile = placed.tile
            if placed.warp is None:
                tile = replace(tile, core=Window(*(range(part.start, part.stop) for part in inner)))
            if self.outputs is not None:
                tile = replace(tile, bands=[tile.all_bands[index] for index in self.outputs])
            shares_gaps = method.couples_bands and method.spreads_nodata
            masks = [tile.valid if shares_gaps else band.valid for band in tile.bands]
            results = method.fuse(tile, fitted)
            fused = zip(results, masks, strict=True)
            if placed.warp is None:
                yield from ((plane[inner], crop(valid, inner)) for plane, valid in fused)
                continue
            # A method that yields may put its next band in the same memory.
            batches = [list(fused)] if isinstance(results, list) else ([one] for one in fused)
            warped = chain.from_iterable(
                warp_chain.in_pan_geometry(batch, placed.window, placed.warp, window)
                for batch in batches
            )
            for band, (values, reached) in zip(tile.bands, warped, strict=True):
                yield values, both(crop(excerpt.valid(band.index - bands.start), inner), reached)

    def __call__(
        self, excerpt: Excerpt | None, core: Window, bands: range, fitted: Any = None
    ) -> NDArray:
        """Fuse `core` into a (band, y, x) array of the output's type; all nodata without an
        excerpt.
        """
        shape = (len(self.outputs or bands), *core.shape)
        if excerpt is None:
            return self.storage.blank(shape)
        window = core.overlap(excerpt.pan_window)
        if self.trims_halo:
            excerpt = halo.trimmed(excerpt, window, partial(self.halo, excerpt.axes))
        if self.method.fits_samples:
            excerpt = halo.without_cut_samples(excerpt, window, self._largest_sigma)
            if not self.method.uses_colours:  # those weigh such samples themselves
                excerpt = halo.without_outer_samples(excerpt)
        out = np.empty(shape, self.storage.dtype)
        if window != core:
            out[...] = self.storage.fill
        for layer, (values, valid) in zip(
            out, self._fused(excerpt, window, bands, fitted), strict=True
        ):
            if valid is not None:
                values = masked(values, valid, math.nan)
            self.storage.put(values, layer[window.within(core)])
        return out

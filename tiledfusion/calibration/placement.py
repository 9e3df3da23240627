"""Puts an excerpt's bands where a calibration says they lie, as the tiles that methods take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tiledfusion.calibration import warp_chain
from tiledfusion.calibration.record import Calibration
from tiledfusion.geometry.axes import Axes
from tiledfusion.geometry.fields import Warp
from tiledfusion.geometry.window import Window
from tiledfusion.kernels import planes
from tiledfusion.methods.tile import Band, Tile
from tiledfusion.scene.excerpt import Excerpt, crop

_FOOTPRINT = 2.5  # in σ


def _placed(excerpt: Excerpt, shift: Sequence[float]) -> tuple[Axes, tuple[slice, slice]]:
    """The MS pixels that lie over the excerpt's pan once shifted: their axes and their slices."""
    axes, slices = [], []
    for axis, pan, ms, offset, (before, after) in zip(
        excerpt.axes, excerpt.pan_window, excerpt.ms_window, shift, excerpt.unsampled, strict=True
    ):
        local = axis.shifted(offset).window(pan, ms)
        cells = local.ms_under(range(before, len(pan) - after))
        axes.append(local.window(range(len(pan)), cells))
        slices.append(slice(cells.start, cells.stop))
    return (axes[0], axes[1]), (slices[0], slices[1])


@dataclass(frozen=True)
class PlacedTile:
    tile: Tile
    window: Window  # that its pan covers
    warp: Warp | None  # between the pan's geometry and the tile's, if they differ


@dataclass(frozen=True)
class BandPlacement:
    """An excerpt's MS holds the calibration's `bands`, in that order."""

    calibration: Calibration

    @cached_property
    def warps(self) -> list[Warp | None]:
        return warp_chain.warps_of(self.calibration)

    @cached_property
    def _shared_warp(self) -> Warp | None:
        return warp_chain.shared_warp(self.calibration)

    @cached_property
    def displacement(self) -> float:
        """The most that a band lies from the metadata's position, in pan pixels."""
        pairs = zip(self.calibration.bands, self.warps, strict=True)
        return max(
            max(map(abs, band.shift)) + (warp.largest if warp else 0) for band, warp in pairs
        )

    def together(self, excerpt: Excerpt, bands: range, reach: int = 0) -> PlacedTile:
        """All the bands in one tile, for a method with this reach."""
        positions, warp = range(len(bands)), self._shared_warp
        if warp is not None:
            ms = [
                warp_chain.coregistered(
                    excerpt, position, self.calibration.bands[band].shift, self.warps[band], warp
                )
                for position, band in enumerate(bands)
            ]
            excerpt = warp_chain.in_band_geometry(replace(excerpt, ms=ms), warp, reach)
        return PlacedTile(self._tile(excerpt, bands, positions), excerpt.pan_window, warp)

    def alone(self, excerpt: Excerpt, bands: range, position: int, reach: int) -> PlacedTile:
        """One of the excerpt's bands, in its own geometry."""
        warp = self.warps[bands[position]]
        if warp is not None:
            excerpt = warp_chain.in_band_geometry(excerpt, warp, reach)
        return PlacedTile(self._tile(excerpt, bands, [position]), excerpt.pan_window, warp)

    def sample(self, excerpts: Sequence[Excerpt], reach: int = 0) -> list[Tile]:
        """The tiles that scene-wide statistics are taken from."""
        bands = range(len(self.calibration.bands))
        return [
            self.together(excerpt, bands, reach).tile for excerpt in excerpts if excerpt.has_values
        ]

    def colour_sample(self, excerpts: Sequence[Excerpt]) -> list[Tile]:
        """The same without the samples that see beyond a site, which no pan there explains."""
        sigma = max(band.sigma for band in self.calibration.bands)
        inner = []
        for excerpt in (each.cropped(each.valid_box) for each in excerpts):
            widths = [
                min(math.ceil(_FOOTPRINT * sigma + axis.ratio / 2), len(side) // 4)
                for axis, side in zip(excerpt.axes, excerpt.pan_window, strict=True)
            ]
            inner.append(replace(excerpt, unsampled=tuple((width, width) for width in widths)))
        return self.sample(inner)

    def _band(self, excerpt: Excerpt, index: int, position: int) -> Band:
        record = self.calibration.bands[index]
        axes, cells = _placed(excerpt, record.shift)
        return Band(
            index,
            axes,
            self.displacement,
            record.sigma,
            record.peak or self.calibration.peak,
            record.noise,
            excerpt.ms[position][cells],
            crop(excerpt.present[position], cells),
            excerpt.valid(position),
            record.name,
            record.saturation,
        )

    def _tile(self, excerpt: Excerpt, bands: range, positions: Sequence[int]) -> Tile:
        calibration = self.calibration
        views = [self._band(excerpt, bands[position], position) for position in positions]
        mean_shift = np.mean([band.shift for band in calibration.bands], axis=0).tolist()
        rows, columns = excerpt.pan_window
        return Tile(
            planes.ensure(excerpt.pan),
            excerpt.pan_valid,
            views,
            _placed(excerpt, mean_shift)[0],
            calibration.peak,
            calibration.mean_square,
            (rows.start, columns.start),
            excerpt.is_counts,
            all_bands=views,
            repeat=calibration.repeat or (1, 1),
            saturation=calibration.saturation,
            colours=calibration.colours_of_bands,
        )

"""The bands beside the blurred pan: each at its own positions, and all on one shared grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tiledfusion.caching import cached_property
from tiledfusion.geometry.axes import Axis
from tiledfusion.kernels import planes
from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.methods.robust.cells import Cells, Regression
from tiledfusion.methods.robust.colours import BandColour, Colours
from tiledfusion.methods.tile import Band, Tile, masked_mean
from tiledfusion.scene.excerpt import both
from tiledfusion.solvers import operators

FLAT = 1e-5  # of the level: detail below this is rounding error

# Standard deviations, in the sensor's MS pixels.
DETAIL = 1.5  # what the corrections work on is finer than this
WINDOW = 1.4  # of their regressions
_RATIO = 0.7
_SPILL = 0.7  # how far a vendor's resampling spreads a sample

_DEBLOCKING = 0.46  # the blur that hides nearest neighbour's blocks, for a block's width
_LEAST_DEBLOCKING = 0.25  # grid pixels; a narrower Gaussian changes nothing
_LEAST_LIGHT = 0.06  # of the scene's brightness: keeps a ratio to black ground finite
_STEEPEST = 3  # the most that a ratio may be, in units of the band's typical contrast
_BRIGHTEST = 1.5  # likewise, for the gain of a saturated object
_LEAST_CLIPPED = 2e-3  # the share of saturated pan pixels that spoils a sample
_LEAST_GROUND = 0.05  # the share of unspoilt neighbours that it takes to replace one
_HALF_BELIEVED = 0.3  # the share of a sample's blur beyond the pan at which it counts half
_FAINT = 0.04  # of the local light: detail fainter than this says little of a gain


def _deblocking_blur(repeat: Sequence[float]) -> float:
    """In pixels of the MS grid, for an MS that was enlarged by `repeat`; 0 for none."""
    sigma = _DEBLOCKING * math.sqrt(max(repeat) ** 2 - 1)
    return sigma if sigma >= _LEAST_DEBLOCKING else 0.0


def _above(image: Plane, dark: float, least: float) -> Plane:
    """max(image − dark, 0) + least, in one new array."""
    lit = image - (dark - least)
    return lit.clip(least, np.inf, out=lit)


def light(pan: Plane, colours: Colours) -> Plane:
    """The pan above black. It is always clearly positive."""
    return _above(pan, colours.dark, least_light(colours))


def least_light(colours: Colours) -> float:
    return _LEAST_LIGHT * colours.brightness


def doubt(pan: Plane, colours: Colours) -> Plane:
    """The variance of pan detail below which a regression keeps the gain that it expects."""
    return np.square(_FAINT * light(pan, colours))


def ratio_to_pan(
    cells: Cells, band: Plane, pan_light: Plane, colour: BandColour, colours: Colours
) -> Plane:
    """The gain if all detail were shading: the band above black, over the pan above black."""
    ratio = _above(band, colour.dark, colour.contrast * least_light(colours))
    ratio /= pan_light
    ratio = cells.mean(ratio, _RATIO)
    return ratio.clip(-np.inf, _STEEPEST * colour.contrast, out=ratio)


def _share_inside(axis: Axis, sigma: float) -> NDArray:
    """For each MS pixel along an axis, the share of its blur that falls within the pan's ends."""
    centres = axis.ms_centres()
    margins = np.minimum(centres + 0.5, axis.pan_size - 0.5 - centres) / sigma
    return 1 / (1 + np.exp(-1.7 * np.minimum(margins, 20)))  # within 0.01 of the Gaussian's share


def coverage(band: Band) -> Plane:
    """The share of each sample's blur that falls on valid pan."""
    inside = np.outer(*(_share_inside(axis, band.sigma).astype(np.float32) for axis in band.axes))
    return inside if band.support is None else inside * band.support


@dataclass(frozen=True)
class View:
    """One band at its own positions."""

    band: Band
    cells: Cells
    pan: Plane  # BP: the pan as the band sees it
    unclipped: Mask | None  # where the samples are below saturation; None if all are
    spoilt: Mask | None  # where the samples see a saturated pan; None if none do

    @classmethod
    def of(cls, tile: Tile, band: Band) -> "View":
        cells = Cells(band.samples.shape, band.measured, tile.repeat)
        unclipped = None
        if band.saturation is not None and band.samples.max() >= band.saturation:
            unclipped = band.samples < band.saturation
        if blur := _deblocking_blur(tile.repeat):
            widths = (blur / tile.repeat[0], blur / tile.repeat[1])
            samples = cells.masked(cells.mean(band.samples, widths))
            band = replace(band, samples=samples, sigma=math.hypot(band.sigma, blur * tile.ratio))
        spoilt = None
        if tile.clipped is not None:
            clipped_share = band.reduce(tile.clipped)
            spoilt = cells.mean(clipped_share, _SPILL) > _LEAST_CLIPPED
        return cls(band, cells, band.reduce(tile.pan), unclipped, spoilt)

    def only(self, mask: Mask) -> "View":
        """Without the samples outside `mask`."""
        band = replace(self.band, present=both(self.band.present, mask))
        return replace(self, band=band, cells=self.cells.only(mask))

    def away_from(self, mask: Mask, sigma: float) -> "View":
        """Without the samples in `mask`, or within about twice `sigma` of it."""
        return self.only(self.cells.mean(planes.copy_of(mask), sigma) < 0.02)

    @cached_property
    def belief(self) -> Plane | None:
        """From 0 to 1: a sample that sees ground beyond the pan says less of the ground within."""
        covered = coverage(self.band)
        if 1 - covered.min() < _HALF_BELIEVED / 10:
            return None
        beyond = 1 - covered
        return 1 / (1 + np.square(np.square(beyond / _HALF_BELIEVED)))

    def restored(self, ratio: Plane, contrast: float) -> Plane:
        """The samples, with those that saturation spoilt drawn toward what the pan suggests."""
        return self._without_overflow(self._unsaturated(ratio), contrast)

    def _without_overflow(self, samples: Plane, contrast: float) -> Plane:
        """The MS spreads the light that a saturated pan missed, which would leave a ring.

        So the spoilt samples become the ground round them, plus a smooth gain times the pan.
        """
        if self.spoilt is None:
            return samples
        is_ground = planes.copy_of(~self.spoilt)
        ground_share = self.cells.mean(is_ground, DETAIL)
        # Deep inside a saturated area no neighbour tells, and the sample stays as it is.
        scale = 1 / np.maximum(ground_share, _LEAST_GROUND)
        certainty = ground_share * scale
        rises: list = [
            certainty * image - scale * self.cells.mean(is_ground * image, DETAIL)
            for image in (samples, self.pan)
        ]
        band_rise, pan_rise = rises
        variance = self.cells.mean(np.square(pan_rise), _RATIO)
        gain = self.cells.mean(band_rise * pan_rise, _RATIO) / np.maximum(variance, 1e-30)
        overflow = band_rise - np.clip(gain, 0, _BRIGHTEST * contrast) * pan_rise
        return self.cells.masked(samples - self.spoilt * overflow)

    def _unsaturated(self, ratio: Plane) -> Plane:
        samples = self.band.samples
        if self.unclipped is None:
            return samples
        reliable = self.cells.only(self.unclipped)
        # Deep inside a saturated area no neighbour tells, and the sample stays as it is.
        certainty = reliable.mean(np.ones_like(samples), DETAIL)
        excess = certainty * (
            ratio * (certainty * self.pan - reliable.mean(self.pan, DETAIL))
            - (certainty * samples - reliable.mean(samples, DETAIL))
        )
        return np.where(self.unclipped, samples, samples + np.maximum(excess, 0))


Sites = Sequence[list[View]]  # for each site of a sample, a view of each band


@dataclass(frozen=True)
class SharedGrid:
    """All bands and the blurred pan, at the bands' mean position."""

    pan: Plane
    pan_cells: Cells
    bands: list[Plane]
    cells: list[Cells]  # for each band
    sigma: float  # the pan's blur, in pan pixels
    clipped: Plane | None  # the share of each cell's pan that is saturated; None if none is


def _on_shared_grid(tile: Tile, view: View, image: Plane) -> Plane:
    return operators.resampled(view.band.filled(image), view.band.axes, tile.axes)


def _shared_cells(tile: Tile, view: View, pan_cells: Cells) -> Cells:
    if view.cells.known is None:
        return pan_cells
    known = operators.resampled(view.cells.known, view.band.axes, tile.axes)
    return pan_cells.only(known > 0.49)  # not 0.5, which a shift of half a pixel gives exactly


def shared_grid(
    tile: Tile, views: Sequence[View], colours: Colours
) -> tuple[list[View], SharedGrid]:
    """The views with their saturated samples restored, and the grid that they share.

    Interpolation would blur a band's aliased detail. So only the part that the pan does not explain
    is interpolated, and the pan's detail at the new positions is added again.
    """
    sigma = float(np.mean([view.band.sigma for view in views]))
    sampling = operators.sampling(tile.axes, sigma)
    pan = masked_mean(sampling, tile.pan, tile.pan_valid)
    seen = None if tile.pan_valid is None else sampling(planes.copy_of(tile.pan_valid)) > 1e-4
    pan_cells = Cells(pan.shape, seen, tile.repeat)
    pan_detail = pan_cells.detail(pan, DETAIL)

    restored_views, bands, band_cells = [], [], []
    for view, colour in zip(views, colours.bands, strict=True):
        cells = view.cells
        ratio = ratio_to_pan(cells, view.band.samples, light(view.pan, colours), colour, colours)
        samples, detail = view.restored(ratio, colour.contrast), cells.detail(view.pan, DETAIL)
        band_detail = cells.detail(samples, DETAIL)
        gain = Regression(cells, detail, doubt(view.pan, colours), WINDOW).slope(band_detail, ratio)
        unexplained = _on_shared_grid(tile, view, samples - gain * detail)
        shared = _shared_cells(tile, view, pan_cells)
        # Over the same cells as `detail`, or what the pan shows in the band's gaps would leak in.
        new_detail = pan_detail if shared is pan_cells else shared.detail(pan, DETAIL)
        bands.append(unexplained + _on_shared_grid(tile, view, gain) * new_detail)
        band_cells.append(shared)
        restored_views.append(replace(view, band=replace(view.band, samples=samples)))

    clipped = None
    if views[0].spoilt is not None and tile.clipped is not None:
        clipped = pan_cells.mean(sampling(tile.clipped), _SPILL)
    return restored_views, SharedGrid(pan, pan_cells, bands, band_cells, sigma, clipped)


def mix_of(grid: SharedGrid, weights: Sequence[float]) -> tuple[Plane, Cells]:
    """A weighted sum of the bands, and the cells on which all those that count are known."""
    mix, known = np.zeros(grid.pan.shape, np.float32), None
    for weight, band, cells in zip(weights, grid.bands, grid.cells, strict=True):
        if weight:
            mix += weight * band
            known = both(known, cells.known)
    return mix, grid.pan_cells.only(known)

"""Lets the pan correct the samples.

The pan shows what a mix of the bands should have been, so  e = Σ w·y − BP  is the samples' error:
from resampling, from a glint, or from a vehicle that moved between the two images. Where the pan is
not quite such a mix, part of e is true colour. That part is as large at every scale, whereas
resampling harms only the finest, so the scene's `error_shares` say how much of each octave to
remove.

The mix is the sample's, and may not be true of other ground. Nothing is removed where e is large
even at the coarsest octave, nor where the pan is clipped.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from tiledfusion.kernels.planes import Plane
from tiledfusion.methods.robust.cells import Cells, Regression, at_least, outweighs
from tiledfusion.methods.robust.colours import OCTAVES, Colours
from tiledfusion.methods.robust.samples import (
    DETAIL,
    WINDOW,
    SharedGrid,
    doubt,
    light,
    mix_of,
    ratio_to_pan,
)

_OUTLIER = 4  # times the error that the local contrast explains
_LEAST_MISFIT = 0.1
# Times the scene's misfit: a coarse error of this size halves the correction. At 1, a pan that is
# wider than the bands loses some of its due; with no limit, a mix learnt from waves doubles errors.
_FOREIGN = 1.5
_MOST_CLIPPED = 0.1  # the share of saturated pan pixels at which a cell corrects nothing
_ALONG_A_LINE, _ACROSS_A_LINE = 4.0, 0.01  # standard deviations, in the sensor's MS pixels


@dataclass(frozen=True)
class Corrected:
    grid: SharedGrid
    error: Plane  # what was removed from the mix, in the pan's units
    fit: Plane | float  # from 0 to 1: how far the scene's mix is true of each place


def _gradient(image: Plane, axis: int, cells: Cells) -> Plane:
    """Central differences; 0 at the border and beside a gap."""
    gradient = np.zeros(image.shape, np.float32)
    values, out = image.swapaxes(0, axis), gradient.swapaxes(0, axis)
    out[1:-1] = (values[2:] - values[:-2]) / 2
    if cells.known is not None:
        known = cells.known.swapaxes(0, axis)
        out[1:-1] *= known[2:] & known[:-2]
    return gradient


def without_jitter(grid: SharedGrid, colours: Colours) -> SharedGrid:
    """Nearest neighbour moves whole rows and columns by up to half a pixel: move them back."""
    weights = [band.weight for band in colours.bands]
    for axis in (0, 1):
        mix, cells = mix_of(grid, weights)
        error = cells.detail(mix - grid.pan, OCTAVES[-1])
        gradient = _gradient(grid.pan, axis, cells)
        line = (_ALONG_A_LINE, _ACROSS_A_LINE) if axis else (_ACROSS_A_LINE, _ALONG_A_LINE)
        covariance = cells.mean(error * gradient, line)
        offset = covariance / (cells.mean(gradient * gradient, line) + doubt(grid.pan, colours) / 4)
        offset = np.clip(offset, -cells.repeat[axis], cells.repeat[axis])
        bands: list = [
            band - offset * _gradient(band, axis, band_cells)
            for band, band_cells in zip(grid.bands, grid.cells, strict=True)
        ]
        grid = replace(grid, bands=bands)
    return grid


def _contrast(grid: SharedGrid, mix_detail: Plane, cells: Cells, colours: Colours) -> Plane:
    """The size of the detail nearby, in the mix or the pan, whichever has less."""
    details = mix_detail, cells.detail(grid.pan, DETAIL)
    variances = [cells.mean(np.square(detail), WINDOW) for detail in details]
    return np.sqrt(np.minimum(*variances) + colours.texture**2)


def _outliers(error: Plane, limit: Plane, cells: Cells) -> Plane:
    """The part of e that is too large for resampling or for colour: it is in one image alone."""
    excess = np.zeros_like(error)
    for _ in range(2):  # the first round's local mean has a share of the outlier in it
        detail = cells.masked(error - cells.mean(error - excess, DETAIL))
        excess = detail - np.minimum(np.maximum(detail, -limit), limit)
    return excess


def octaves_of(image: Plane, cells: Cells, sigmas: tuple[float, ...] = OCTAVES) -> list[Plane]:
    """The image's detail between successive blurs, finest first."""
    blurred = [image, *(cells.mean(image, sigma) for sigma in sigmas)]
    return [cells.masked(fine - coarse) for fine, coarse in pairwise(blurred)]


def _fit(
    grid: SharedGrid, coarse_error: Plane, glints: Plane, cells: Cells, colours: Colours
) -> Plane:
    """From 0 to 1: how far the pan shows, in each place, what the mix should have been."""
    coarse_pan = cells.mean(grid.pan, OCTAVES[-2]) - cells.mean(grid.pan, OCTAVES[-1])
    allowed = _FOREIGN * max(colours.misfit, _LEAST_MISFIT) * coarse_pan
    # What a glint leaves at the coarsest octave says nothing against the mix.
    fit = outweighs(cells.mean(allowed**2 + glints**2, WINDOW), cells.mean(coarse_error**2, WINDOW))
    if grid.clipped is not None:
        fit *= at_least(1 - grid.clipped / _MOST_CLIPPED, 0)
    return fit


def corrected(grid: SharedGrid, colours: Colours) -> Corrected:
    """Each band less the error, times its local gain to the mix."""
    weights = [band.weight for band in colours.bands]
    if not any(weights):
        return Corrected(grid, np.zeros(grid.pan.shape, np.float32), 1.0)
    mix, mix_cells = mix_of(grid, weights)
    mix_detail, missed = mix_cells.detail(mix, DETAIL), mix - grid.pan
    limit = _OUTLIER * _contrast(grid, mix_detail, mix_cells, colours)
    error = _outliers(missed, max(colours.misfit, _LEAST_MISFIT) * limit, mix_cells)
    octaves = octaves_of(missed - error, mix_cells)
    glints = at_least(np.abs(error) - limit, 0)  # more than any wrong mix could cause
    fit = _fit(grid, octaves[-1], glints, mix_cells, colours)
    for share, octave in zip(colours.error_shares, octaves, strict=True):
        error += share * octave
    error *= fit

    faint = doubt(grid.pan, colours)
    on_mix = {cells: Regression(cells, mix_detail, faint, WINDOW) for cells in grid.cells}
    mix_light = light(grid.pan + mix_cells.detail(missed, DETAIL), colours)
    bands = []
    for band, cells, colour in zip(grid.bands, grid.cells, colours.bands, strict=True):
        ratio = ratio_to_pan(cells, band, mix_light, colour, colours)
        gain = on_mix[cells].slope(cells.detail(band, DETAIL), ratio)
        bands.append(band - gain * error)
    return Corrected(replace(grid, bands=bands), error, fit)

"""How each band follows the pan from place to place, and how much of what is left is signal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledfusion.kernels import planes
from tiledfusion.kernels.planes import Plane
from tiledfusion.methods.robust.cells import Cells, Regression, outweighs
from tiledfusion.methods.robust.colours import Colours
from tiledfusion.methods.robust.correction import Corrected
from tiledfusion.methods.robust.samples import SharedGrid, doubt, light, ratio_to_pan
from tiledfusion.methods.statistics import combine

# Standard deviations, in the sensor's MS pixels.
FINEST = 0.5  # the detail that gains are learnt from is finer than this
WINDOW = 1.2
_COLOUR_DETAIL = 0.8

_NOISE_MARGIN = 10  # colour detail with this many times the quietest ground's variance is half kept
_ERROR_LEFT = 0.1  # the share of a corrected error's variance that stays as false colour
# Where the ratios leave this share of the bands' variance unexplained, they count as much as the
# scene's expected gains. A salt flat needs over 0.01, and up to 0.1 nothing else changes.
_SHADING = 0.03


@dataclass(frozen=True)
class Gains:
    gains: list[Plane]  # for each band: its change for one unit of the pan's
    ratios: list[Plane]  # for each band: its gain if all detail were shading
    colour_details: list[Plane]  # for each band: the detail that its gain does not explain
    trust: Plane  # from 0 to 1: how far that detail is signal, and not noise


def ratios_of(grid: SharedGrid, colours: Colours) -> list[Plane]:
    """Each band's ratio to the pan, or its typical one where it has a gap."""
    pan_light, ratios = light(grid.pan, colours), []
    for band, cells, colour in zip(grid.bands, grid.cells, colours.bands, strict=True):
        ratio = ratio_to_pan(cells, band, pan_light, colour, colours)
        ratios.append(
            ratio if cells.known is None else np.where(cells.known, ratio, colour.contrast)
        )
    return ratios


def expected_gains(ratios: Sequence[Plane], colours: Colours) -> list[Plane]:
    """What the ground's colour says of each band's gain, going by the rest of the scene."""
    rows = [planes.ensure(ratio) for ratio in ratios]
    return [combine(band.gain_terms, rows, band.base_gain) for band in colours.bands]


def _is_shading(ratios: list[Plane], details: list[tuple[Plane, Plane]], cells: Cells) -> Plane:
    """From 0 to 1: whether the ratios explain nearly all detail, as on salt, snow and sand.

    `details` holds each band's finest detail, and the pan's.
    """
    total, unexplained = np.zeros((2, *cells.shape), np.float32)
    for ratio, (of_band, of_pan) in zip(ratios, details, strict=True):
        total += np.square(of_band)
        unexplained += np.square(of_band - ratio * of_pan)
    return outweighs(_SHADING * cells.mean(total, WINDOW), cells.mean(unexplained, WINDOW))


def learn_gains(corrected: Corrected, colours: Colours, caution: float = 1) -> Gains:
    """`caution` scales the pan detail that it takes to overrule the expected gain."""
    grid = corrected.grid
    faint = doubt(grid.pan, colours) * caution**2
    pan_details = {
        cells: [cells.detail(grid.pan, sigma) for sigma in (FINEST, _COLOUR_DETAIL)]
        for cells in set(grid.cells)
    }
    ratios = ratios_of(grid, colours)
    details = [
        (cells.detail(band, FINEST), pan_details[cells][0])
        for band, cells in zip(grid.bands, grid.cells, strict=True)
    ]
    # On ground that is unlike the sample's, a band's own ratio is the safer guess.
    is_usual = corrected.fit * (1 - _is_shading(ratios, details, grid.pan_cells))
    expected = [
        ratio + is_usual * (gain - ratio)
        for gain, ratio in zip(expected_gains(ratios, colours), ratios, strict=True)
    ]

    on_pan = {
        cells: Regression(cells, pan_details[cells][0], faint, WINDOW) for cells in pan_details
    }
    gains, colour_details = [], []
    signal, error_scale = np.zeros(grid.pan.shape, np.float32), 0.0  # in units of the noise
    for band, cells, (finest, _), prior, colour in zip(
        grid.bands, grid.cells, details, expected, colours.bands, strict=True
    ):
        gain = on_pan[cells].slope(finest, prior)
        colour_detail = cells.detail(band, _COLOUR_DETAIL) - gain * pan_details[cells][1]
        gains.append(gain)
        colour_details.append(colour_detail)
        if colour.noise:
            signal += np.square(colour_detail / colour.noise)
            error_scale += (colour.contrast / colour.noise) ** 2

    # One trust for all bands keeps their mix equal to the pan.
    noisy_bands = sum(colour.noise > 0 for colour in colours.bands)
    if not noisy_bands:
        trust = np.ones_like(signal)
    else:
        error = grid.pan_cells.mean(np.square(corrected.error), WINDOW)
        noise = _NOISE_MARGIN * noisy_bands + _ERROR_LEFT * error_scale * error
        trust = outweighs(grid.pan_cells.mean(signal, WINDOW), noise)
    return Gains(gains, ratios, colour_details, trust)

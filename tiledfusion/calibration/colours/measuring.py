"""Measures a scene's `Colours` on its sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tiledfusion.calibration.colours import levels
from tiledfusion.calibration.colours.noise import pan_noise
from tiledfusion.kernels.planes import Plane
from tiledfusion.methods.robust import correction, gains
from tiledfusion.methods.robust.cells import Cells
from tiledfusion.methods.robust.colours import OCTAVES, Colours
from tiledfusion.methods.robust.prior import prepared_grid
from tiledfusion.methods.robust.samples import DETAIL, FLAT, WINDOW, SharedGrid, light, mix_of
from tiledfusion.methods.robust.samples import shared_grid as to_shared_grid
from tiledfusion.methods.statistics import non_negative_least_squares
from tiledfusion.methods.tile import Tile
from tiledfusion.survey.clear import clear_views
from tiledfusion.survey.ranks import percentile
from tiledfusion.survey.water import Water

_QUIET = 10  # percentile
_COARSE = 6.0  # MS pixels: the mix is fitted between DETAIL and this, where resampling does no harm
_LEAST_EXPLAINED = 0.5  # the share of the pan's variance there that a mix must explain
_WORST_MISFIT = 0.9  # noisy Landsat 7 pairs reach 0.75, and a mix fitted to a swell has 1
_DECAY = 3  # the least factor by which resampling's error falls from one octave to the next
_RIDGE = 3e-3  # keeps the gains' terms modest, for colours that the sample lacks

Ratios = Sequence[list[Plane]]  # for each site, each band's ratio to the pan


def _evenness(images: Sequence[Plane], cells: Cells, colours: Colours) -> Plane:
    """A factor that keeps a few strong edges, a cloud's or a glint's, from deciding a fit."""
    variances = [cells.mean(np.square(cells.detail(image, DETAIL)), WINDOW) for image in images]
    variance = np.max(variances, axis=0)
    return cells.masked(1 / np.sqrt(variance + (2 * colours.texture) ** 2))


def _products(images: Sequence[Plane], factor: Plane) -> NDArray:
    rows = np.array([(image * factor).ravel() for image in images], float)
    return rows @ rows.T


def _complete_bands(grids: Sequence[SharedGrid], colours: Colours) -> NDArray:
    """The bands that vary, and that cover most of what the others do."""
    counts = np.sum(
        [
            [grid.pan.size if cells.known is None else cells.known.sum() for cells in grid.cells]
            for grid in grids
        ],
        axis=0,
    )
    return (counts > 0.6 * counts.max()) & [band.contrast > 0 for band in colours.bands]


def _with_mix(grids: Sequence[SharedGrid], colours: Colours) -> Colours:
    complete = _complete_bands(grids, colours)
    products = np.zeros((len(complete) + 1,) * 2)
    for grid in grids:
        _, cells = mix_of(grid, complete.tolist())
        coarse = [
            cells.mean(image, DETAIL) - cells.mean(image, _COARSE)
            for image in (*grid.bands, grid.pan)
        ]
        variance = cells.mean(np.square(coarse[-1]), _COARSE) + (2 * colours.texture) ** 2
        products += _products(coarse, cells.masked(1 / np.sqrt(variance)))
    weights, used = np.zeros(len(complete)), np.flatnonzero(complete)
    if used.size:
        weights[used] = non_negative_least_squares(products[np.ix_(used, used)], products[used, -1])
    # A poor fit shrinks the weights, and correcting by it would amplify the pan by their inverse.
    if weights @ products[:-1, -1] < _LEAST_EXPLAINED * products[-1, -1]:
        weights[:] = 0
    bands = (replace(band, weight=w) for band, w in zip(colours.bands, weights, strict=True))
    return replace(colours, bands=tuple(bands))


def _with_error_shares(grids: Sequence[SharedGrid], colours: Colours) -> Colours:
    sigmas = (*OCTAVES, 2 * OCTAVES[-1])
    variances = np.zeros((2, len(sigmas) + 1))  # of the error and of the pan: by octave, and in all
    for grid in grids:
        mix, cells = mix_of(grid, [band.weight for band in colours.bands])
        images = (mix - grid.pan, grid.pan)
        evenness = _evenness(images, cells, colours)
        for totals, image in zip(variances, images, strict=True):
            details = [*correction.octaves_of(image, cells, sigmas), cells.detail(image, DETAIL)]
            totals += [np.square(detail * evenness).sum(dtype=float) for detail in details]
    *octaves, overall = (variances[0] + 1e-30) / (variances[1] + 1e-20)
    # What is still falling at the coarsest octave is the tail of resampling's error, not colour.
    colour = max(octaves[-1] - max(octaves[-2] - octaves[-1], 0) / _DECAY, 0)
    shares = tuple(max(1 - colour / octave, 0) for octave in octaves[:-1])
    return replace(colours, misfit=min(overall, 1) ** 0.5, error_shares=shares)


def _without_mix(colours: Colours) -> Colours:
    bands = tuple(replace(band, weight=0) for band in colours.bands)
    return replace(colours, bands=bands, misfit=1, error_shares=(0,) * len(OCTAVES))


def _gain_predictors(
    grid: SharedGrid, cells: Cells, deviations: Sequence[Plane], colours: Colours
) -> tuple[NDArray, NDArray]:
    """The pan's finest detail, alone and times each deviation; and the factor that evens them."""
    detail = cells.detail(grid.pan, gains.FINEST)
    variance = cells.mean(detail * detail, WINDOW) + np.square(0.1 * light(grid.pan, colours))
    factor = cells.masked(1 / np.sqrt(variance)).ravel()
    evened = detail.ravel() * factor
    return np.array([evened, *(evened * each.ravel() for each in deviations)], float), factor


def _with_gain_terms(grids: Sequence[SharedGrid], all_ratios: Ratios, colours: Colours) -> Colours:
    """Regress each band's finest detail on the pan's, times 1 and times every band's ratio."""
    typical = np.array([band.contrast for band in colours.bands])
    units, count = np.where(typical > 0, typical, 1), len(typical)
    grams, rights = np.zeros((count, count + 1, count + 1)), np.zeros((count, count + 1))
    for grid, ratios in zip(grids, all_ratios, strict=True):
        deviations = [(ratios[index] - typical[index]) / units[index] for index in range(count)]
        for cells in set(grid.cells):  # bands without gaps share theirs
            rows, factor = _gain_predictors(grid, cells, deviations, colours)
            gram = rows @ rows.T
            for index in (index for index in range(count) if grid.cells[index] is cells):
                detail = cells.detail(grid.bands[index], gains.FINEST)
                grams[index] += gram
                rights[index] += rows @ (detail.ravel() * factor)

    bands = []
    for index, (colour, gram) in enumerate(zip(colours.bands, grams, strict=True)):
        # With nothing to learn from, the gain is the band's own ratio.
        start = np.zeros(count + 1)
        start[0], start[index + 1] = typical[index], units[index]
        ridge = np.diag([1e-6, *[_RIDGE] * count]) * (gram[0, 0] + 1e-12)
        solution = start + np.linalg.solve(gram + ridge, rights[index] - gram @ start)
        terms = solution[1:] / units
        base_gain = solution[0] - terms @ typical
        bands.append(replace(colour, base_gain=base_gain, gain_terms=tuple(terms)))
    return replace(colours, bands=tuple(bands))


def _with_noise(grids: Sequence[SharedGrid], all_ratios: Ratios, colours: Colours) -> Colours:
    variances: list[list[NDArray]] = [[] for _ in colours.bands]
    for grid, ratios in zip(grids, all_ratios, strict=True):
        expected = gains.expected_gains(ratios, colours)
        for found, band, cells, gain in zip(
            variances, grid.bands, grid.cells, expected, strict=True
        ):
            pan_detail = cells.detail(grid.pan, gains.FINEST)
            unexplained = cells.detail(band, gains.FINEST) - gain * pan_detail
            textured = cells.only(np.abs(pan_detail) > FLAT * np.abs(grid.pan))
            found.append(textured.values(cells.mean(np.square(unexplained), gains.WINDOW)))
    bands = []
    for colour, found in zip(colours.bands, variances, strict=True):
        values = np.concatenate(found)
        noise = float(np.sqrt(percentile(values, _QUIET))) if values.size else 0.0
        # A band that the pan explains to the last digit has no say in what is trusted.
        is_exact = noise <= 1e-4 * colour.contrast * colours.texture or not colour.contrast
        bands.append(replace(colour, noise=0 if is_exact else noise))
    return replace(colours, bands=tuple(bands))


def measure_colours(sample: Sequence[Tile]) -> Colours:
    """Each stage works on what the stages before it have corrected."""
    black = levels.pan_black(sample)
    clear = clear_views(sample, black)
    water = Water(sample, clear)
    views = water.land
    colours = levels.measure_levels(clear, views, black, sample[0].peak)
    colours = replace(colours, pan_noise=pan_noise(sample))
    grids = [
        to_shared_grid(tile, site, colours)[1] for tile, site in zip(sample, views, strict=True)
    ]
    colours = _with_mix(grids, colours)
    if max(sample[0].repeat) > 1:
        grids = [
            prepared_grid(tile, site, colours)[2] for tile, site in zip(sample, views, strict=True)
        ]
    colours = _with_error_shares(grids, colours)
    if colours.misfit > _WORST_MISFIT:
        colours = _without_mix(colours)
    if water.is_everywhere and not any(band.weight for band in colours.bands):
        colours = levels.guessed_from_water(views, colours)
        return _with_noise(grids, [gains.ratios_of(grid, colours) for grid in grids], colours)
    grids = [correction.corrected(grid, colours).grid for grid in grids]
    ratios = [gains.ratios_of(grid, colours) for grid in grids]
    return _with_noise(grids, ratios, _with_gain_terms(grids, ratios, colours))

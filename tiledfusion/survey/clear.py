"""Leaves cloud, glints and saturation out of a scene's sample.

It finds textured cloud too, which an `Account` takes for land.
"""

from collections.abc import Sequence

import numpy as np

from tiledfusion.kernels import planes
from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.methods.robust.samples import DETAIL, FLAT, WINDOW, Sites, View, coverage
from tiledfusion.methods.tile import Tile
from tiledfusion.solvers import operators
from tiledfusion.survey.ranks import median
from tiledfusion.survey.textured import Textured, ground_quantile
from tiledfusion.survey.water import Water

_CLOUD = 5  # times the ground's brightness
_LEAST_CLOUD = 0.02  # the share of a site that must be so bright to be cloud, and not roofs
_FEWEST_CLEAR = 500  # the cells of land that a cloud must leave, to learn the colours from
_CLOUD_EDGE = 2.0  # MS pixels: the blur that widens a cloud by its thin edge
_GLINT = 25  # times a band's usual detail, for the same detail in the pan
_GLINT_EDGE = 1.2  # MS pixels: the blur that widens a glint by its spread
_WHOLE = 0.98  # the least share of a sample's blur that must fall on the pan


def _cloud_level(views: Sequence[View], black: float) -> float:
    """The pan's level above which a cell is no ground."""
    cells = Textured.of(views)
    if not cells.pan.size:
        return np.inf
    light, weights = np.maximum(cells.pan - black, 0), cells.weights
    brightness = ground_quantile(light, weights)
    if not brightness:
        return np.inf
    for _ in range(2):  # a cloud may have more detail than the ground, but not for its light
        brightness = ground_quantile(light, weights / (light + 0.3 * brightness)) or brightness
    return black + _CLOUD * max(brightness, 2 * ground_quantile(cells.pan_detail, weights))


def _excess_contrast(view: View) -> Plane:
    """The band's detail over the pan's nearby, as a multiple of what is usual at this site."""
    band_detail = view.cells.detail(view.band.samples, DETAIL)
    pan_variance = view.cells.mean(np.square(view.cells.detail(view.pan, DETAIL)), WINDOW)
    textured = view.cells.only(pan_variance > np.square(FLAT * view.pan))
    if not textured.values(pan_variance).size:
        return np.zeros_like(band_detail)
    excess = band_detail / np.sqrt(pan_variance + median(textured.values(pan_variance)))
    usual = median(np.abs(textured.values(excess)))
    return excess / usual if usual else np.zeros_like(excess)


def _without_glints(tile: Tile, views: list[View]) -> list[View]:
    """Leaves out what is far brighter in most bands than the pan explains."""
    excesses = [
        operators.resampling(view.band.axes, tile.axes)(_excess_contrast(view)) for view in views
    ]
    if max(excess.max() for excess in excesses) <= _GLINT:
        return views
    glints = planes.copy_of(np.median(excesses, axis=0) > _GLINT)
    if not glints.any():
        return views

    def away_from_glints(view: View) -> View:
        on_band = operators.resampling(tile.axes, view.band.axes)(glints)
        return view.only(view.cells.mean(on_band, _GLINT_EDGE) < 0.01)

    return [away_from_glints(view) for view in views]


def _clouds(sites: Sites, ground: Sites, black: float) -> list[list[Mask | None]]:
    """For each view of `sites`, the cells that are far brighter than `ground`; None if few are."""

    def above(level: float) -> list[list[Mask | None]]:
        masks = ([view.pan > level for view in views] for views in sites)
        return [[mask if mask.mean() > _LEAST_CLOUD else None for mask in site] for site in masks]

    clouds, highest = None, -np.inf
    for views in zip(*ground, strict=True):
        if highest < (level := _cloud_level(views, black)) < np.inf:
            clouds, highest = above(level), level
            if _is_cloudless(clouds):  # another band can only raise the level
                break
    return clouds or above(np.inf)


def _is_cloudless(clouds: list[list[Mask | None]]) -> bool:
    return all(mask is None for site in clouds for mask in site)


def _without_cloud(sample: Sequence[Tile], sites: Sites, black: float) -> Sites:
    """Bright land beside water looks like cloud beside land, except that it leaves no land."""
    if _is_cloudless(_clouds(sites, sites, black)):
        return sites

    def away_from(cloud: Mask | None, view: View) -> View:
        return view if cloud is None else view.away_from(cloud, _CLOUD_EDGE)

    clouds = _clouds(sites, Water(sample, sites).land, black)
    clear = [list(map(away_from, *site)) for site in zip(clouds, sites, strict=True)]
    water = Water(sample, clear)
    return sites if water.is_everywhere or water.land_cells < _FEWEST_CLEAR else clear


def clear_views(sample: Sequence[Tile], black: float) -> Sites:
    """Each site's bands, without cloud, glints, saturation and what lies beyond the pan."""

    def unspoilt(view: View) -> View:
        kept = coverage(view.band) > _WHOLE
        if view.spoilt is not None:
            kept &= ~view.spoilt
        return view if kept.all() else view.only(kept)

    sites = [[View.of(tile, band) for band in tile.all_bands] for tile in sample]
    return [
        _without_glints(tile, [unspoilt(view) for view in views])
        for tile, views in zip(sample, _without_cloud(sample, sites, black), strict=True)
    ]

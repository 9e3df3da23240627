"""Finds the water in a scene's sample: it is calm, and the pan and the bands share no detail there.

Its detail is noise, or waves that moved between the two images, so it says nothing of how the bands
follow the pan. The flat top of a cloud is found too, and says as little.

An `Account` sees only the MS, and so cannot tell a rough sea from faint land.
"""

from collections.abc import Sequence

import numpy as np

from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.methods.robust.samples import DETAIL, FLAT, WINDOW, Sites, View
from tiledfusion.methods.tile import Tile
from tiledfusion.solvers import operators
from tiledfusion.survey.ranks import median

_SPREAD = 4.0  # MS pixels: over this Gaussian window, chance gives a correlation of about 0.1
_LEAST_CORRELATION = 0.4
_ROUGHEST = 0.25  # the most variance that water's detail has, over the land's median
_LEAST_WATER = 0.1  # the share of a site below which water cannot sway a fit
_LEAST_LAND, _FEWEST_CELLS = 0.01, 50  # less land than this share, or number, may be chance


def _unit_detail(view: View, image: Plane) -> tuple[Plane, Plane]:
    """The detail over its local deviation, so that no shore outweighs the sea; and its variance."""
    detail = view.cells.detail(image, DETAIL)
    variance = view.cells.mean(np.square(detail), WINDOW)
    return detail / np.sqrt(variance + np.square(FLAT * image) + np.float32(1e-30)), variance


class _Site:
    """At each band's positions: whether any band follows the pan, and the pan's variance."""

    def __init__(self, tile: Tile, views: list[View]) -> None:
        self.views, self.variances, correlations = views, [], []
        for view in views:
            pan_detail, variance = _unit_detail(view, view.pan)
            band_detail, _ = _unit_detail(view, view.band.samples)
            correlation = np.abs(view.cells.mean(pan_detail * band_detail, _SPREAD))
            correlations.append(operators.resampling(view.band.axes, tile.axes)(correlation))
            self.variances.append(variance)
        best = np.max(correlations, axis=0)
        self.follows = [
            operators.resampling(tile.axes, view.band.axes)(best) >= _LEAST_CORRELATION
            for view in views
        ]

    def known(self, images: Sequence[np.ndarray]) -> np.ndarray:
        """The known cells of one image for each band, in one row."""
        pairs = zip(self.views, images, strict=True)
        return np.concatenate([view.cells.values(image) for view, image in pairs])

    def water(self, roughest: float) -> list[Mask] | None:
        """None if there is little."""
        pairs = zip(self.follows, self.variances, strict=True)
        masks = [~follows & (variance <= roughest) for follows, variance in pairs]
        flags = self.known(masks)
        return masks if flags.sum() > _LEAST_WATER * flags.size else None


class Water:
    """The water in a sample's sites, and their views without it."""

    def __init__(self, sample: Sequence[Tile], sites: Sites) -> None:
        measured = [_Site(tile, views) for tile, views in zip(sample, sites, strict=True)]
        is_land = np.concatenate([site.known(site.follows) for site in measured])
        self.land_cells = is_land.sum() / len(sites[0])  # in one band
        self.is_everywhere = self.land_cells < _FEWEST_CELLS or is_land.mean() < _LEAST_LAND
        self._sites = sites
        self._masks: list[list[Mask] | None] = []
        # If no land shows, the bands may only be misregistered, so nothing is left out.
        if not self.is_everywhere:
            variances = np.concatenate([site.known(site.variances) for site in measured])
            roughest = _ROUGHEST * median(variances[is_land][::3])
            self._masks = [site.water(roughest) for site in measured]

    @property
    def land(self) -> Sites:
        """With its shore."""
        if not any(self._masks):
            return self._sites
        return [
            [view.only(~water) for view, water in zip(views, masks, strict=True)]
            if masks
            else views
            for views, masks in zip(self._sites, self._masks, strict=True)
        ]

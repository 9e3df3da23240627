"""The guided model: the robust prior v, and a remainder that the bands find together.

The remainders r = u − v of all bands minimise

    ½ Σ w(p,q)·Δrᵀ C⁻¹ Δr  +  (a/2)·Σ rᵀ C⁻¹ r  +  (μs²/2)·Σ_bands ‖Br − t·(y − Bv)‖²

over neighbouring pixels, with w small across the pan's edges, and t each sample's trust. C is the
scene's covariance of the colour detail that the prior misses: through it each band, sampled at its
own positions, guides the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.kernels import planes
from tiledfusion.kernels.planes import Plane
from tiledfusion.methods.base import COUNT, parameter
from tiledfusion.methods.robust.colours import Colours
from tiledfusion.methods.robust.method import DETAIL_MEANING, Robust
from tiledfusion.methods.robust.prior import Priors
from tiledfusion.methods.tile import Tile
from tiledfusion.methods.variational import observation
from tiledfusion.solvers import colour
from tiledfusion.solvers.graph import GREY_LEVELS

_OWN_VARIANCE = 0.01  # added to C, so that no band is tied to the others entirely
_MU, _CONTRAST = 1.0, 1.5
_LINK, _ANCHOR = 3.0, 0.025
_WHITE = 3  # times the ground's brightness, which a cloud does not raise as it does the peak


@dataclass(frozen=True)
class Guided(Robust):
    name = "guided"
    summary = (
        "Lets the bands guide each other along the pan's edges: the lowest error in most tests."
    )
    working_bytes = (70, 26)

    mu: float | None = parameter(None, "how closely the result must match the MS (auto: 1)")
    contrast: float = parameter(
        _CONTRAST, "pan detail fainter than this is too weak to fit a band to locally (0-255 scale)"
    )
    edge: float = parameter(
        4.0, "a pan edge of this height halves the smoothing across it (0-255 scale)"
    )
    steps: int = parameter(
        12, "how many steps the solver takes; more are slower and more exact", COUNT
    )
    detail: float = parameter(1.0, DETAIL_MEANING)

    def reach(self, ratio: float, sigma: float) -> float:
        return self.prior_reach(ratio, sigma) + max(2 * ratio, 4 * sigma) * self.steps / 12

    def _priors(self, tile: Tile, colours: Colours) -> Priors:
        return Priors(tile, colours, self.detail, caution=self.contrast / _CONTRAST)

    def fit(self, sample: Sequence[Tile]) -> tuple[Colours, NDArray]:
        """The colours, and C in the bands' units, scaled to a mean variance of 1."""
        colours = super().fit(sample)
        units = np.array([band.contrast or 1 for band in colours.bands])
        covariance = np.zeros((len(units), len(units)))
        for tile in sample:
            details = np.reshape(self._priors(tile, colours).colour_details, (len(units), -1))
            details = details / units[:, None]
            covariance += details @ details.T
        covariance /= max(covariance.diagonal().mean(), 1e-30)
        covariance += _OWN_VARIANCE * np.eye(len(units))
        return colours, covariance * np.outer(units, 1 / units)

    def fuse(self, tile: Tile, fitted: tuple[Colours, NDArray]) -> list[Plane]:
        (height, width), (colours, mixing) = tile.pan.shape, fitted
        tile_priors = self._priors(tile, colours)
        priors = [tile_priors[band.index] for band in tile.all_bands]
        images = planes.scratch("source", (height, len(priors), width))
        observations = []
        for index, prior in enumerate(priors):
            misfit = prior.misfit(prior.band.reduce(prior.image(tile.pan, images[:, index])))
            observations.append(observation(prior.band, (self.mu or _MU) * tile.ratio**2, misfit))
        edge = self.edge * _WHITE * colours.brightness / GREY_LEVELS
        smoothness = colour.Smoothness(edge, _LINK, _ANCHOR)
        images += colour.solve(
            tile.pan, tile.pan_valid, observations, mixing, smoothness, self.steps
        )
        for index in {band.index for band in tile.bands}:
            priors[index].keep_above_floor(images[:, index])
        return [images[:, band.index] for band in tile.bands]

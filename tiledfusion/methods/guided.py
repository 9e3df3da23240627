"""The guided model: a prior that learns how each band follows the pan, and a shared remainder.

The prior is v = ũ + g·(P − P̃), where the gain g is the ratio ũ/P̃ plus an excess that is
regressed locally on the MS grid. The remainders r = u − v of all bands then minimise

    ½ Σ w(p,q)·Δrᵀ C⁻¹ Δr  +  (a/2)·Σ rᵀ C⁻¹ r  +  (μs²/2)·Σ_bands ‖B(v + r) − y‖²

over neighbouring pixels, with w small across the pan's edges. C is the scene's covariance of the
colour detail that the ratio misses: through it each band, sampled at its own positions and with
its own noise, guides the others. μ follows the ratio of that detail to the measured noise.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion import operators, planes
from tiledfusion.kernels.colour import add_detail
from tiledfusion.methods.base import COUNT, Method, lowpass_reach, parameter
from tiledfusion.methods.statistics import Moments, combine
from tiledfusion.methods.variational import observation
from tiledfusion.planes import Plane
from tiledfusion.solvers import colour
from tiledfusion.solvers.graph import GREY_LEVELS
from tiledfusion.tile import Band, Tile

# Standard deviations, in MS pixels.
_DETAIL, _RATIO, _REGRESSION = 0.5, 0.7, 1.6
# The share of the pan's finest detail that the excess gain does not apply to: it was learnt at
# coarser scales, and the finest detail is more often shading than a change of material.
_FINEST_UNLEARNT = 0.4
_OWN_VARIANCE = 0.01  # added to C, so that no band is tied to the others entirely
_MOST_MU, _MU_PER_SIGNAL = 12, 1.5
_LINK, _ANCHOR = 3.0, 0.025


def _blur(image: Plane, sigma: float) -> Plane:
    return operators.gaussian_blur(image.shape, sigma)(image)


def _ratio(band: Plane, pan: Plane, peak: float) -> Plane:
    return band * pan / (pan * pan + np.float32(1e-3 * peak) ** 2)


def _coarse_pair(tile: Tile, band: Band) -> tuple[Plane, Plane]:
    """y and BP."""
    return band.filled(band.samples), band.filled(band.reduce(tile.pan))


@dataclass(frozen=True)
class Guided(Method):
    name = "guided"
    summary = "Our successor to NLVD, with local gains: the closest to the truth in our tests."
    couples_bands = True
    spreads_nodata = False
    working_bytes = (70, 22)

    mu: float | None = parameter(
        None, "the weight of agreement with the MS; from the measured noise"
    )
    contrast: float = parameter(
        1.5, "the pan detail, in 255ths of peak, below which a gain is the ratio"
    )
    edge: float = parameter(4.0, "the pan step, in 255ths of peak, that halves a link")
    steps: int = parameter(12, "the solver's steps", COUNT)

    def reach(self, ratio: float, sigma: float) -> float:
        return (
            lowpass_reach(ratio, sigma)
            + max(9 * ratio, 15 * sigma) * max(self.steps / 12, 1) ** 0.5
        )

    def fit(self, sample: Sequence[Tile]) -> tuple[NDArray, float]:
        """C in the bands' units, scaled to a mean variance of 1; and μ."""

        def colour_detail(tile: Tile, band: Band) -> Plane:
            samples, pan = _coarse_pair(tile, band)
            ratio = _ratio(samples, pan, tile.peak)
            detail: NDArray = (ratio - _blur(ratio, _RATIO)) * pan / np.float32(band.peak)
            return (band.enlarge(detail) * (True if band.valid is None else band.valid))[::3, ::3]

        covariance = Moments.of(
            (
                [colour_detail(tile, band) for band in tile.bands],
                None if tile.pan_valid is None else tile.pan_valid[::3, ::3],
            )
            for tile in sample
        ).covariance
        bands = sample[0].bands
        signal = max(covariance.diagonal().mean(), 1e-12)
        noise = np.median([band.noise / band.peak for band in bands]) ** 2
        peaks = np.array([band.peak for band in bands])
        mixing = (covariance / signal + _OWN_VARIANCE * np.eye(len(bands))) * np.outer(
            peaks, 1 / peaks
        )
        return mixing, self.mu or float(1 / (1 / _MOST_MU + noise / signal / _MU_PER_SIGNAL))

    def _prior(self, tile: Tile, band: Band, softened: Plane, out: Plane) -> None:
        samples, pan = _coarse_pair(tile, band)
        ratio = _ratio(_blur(samples, _RATIO), _blur(pan, _RATIO), tile.peak)
        detail = (pan - _blur(pan, _DETAIL)) / np.float32(tile.peak)
        unexplained = (samples - _blur(samples, _DETAIL)) / np.float32(tile.peak) - ratio * detail
        weighted = detail if band.measured is None else detail * band.measured
        variance = (
            _blur(weighted * detail, _REGRESSION) + np.float32(self.contrast / GREY_LEVELS) ** 2
        )
        excess = _blur(weighted * unexplained, _REGRESSION) / variance

        enlarge = operators.interpolation(band.axes)
        fine = [
            enlarge(image, planes.scratch(name, out.shape))
            for name, image in (("lowpass", pan), ("ratio", band.filled(ratio)), ("excess", excess))
        ]
        add_detail(tile.pan, softened, *fine, enlarge(samples, out))

    def fuse(self, tile: Tile, fitted: tuple[NDArray, float]) -> Iterator[Plane]:
        (height, width), (mixing, mu) = tile.pan.shape, fitted
        smooth = tile.smooth_pan(operators.gaussian_blur(tile.pan.shape, tile.ratio / 4))
        softened = combine(
            [1 - _FINEST_UNLEARNT, _FINEST_UNLEARNT],
            [tile.pan, smooth],
            out=planes.scratch("softened", tile.pan.shape),
        )
        priors = planes.scratch("source", (height, len(tile.bands), width))
        observations = []
        for position, band in enumerate(tile.bands):
            self._prior(tile, band, softened, priors[:, position])
            misfit = band.samples - band.reduce(priors[:, position])
            observations.append(observation(band, mu * tile.ratio**2, misfit))
        smoothness = colour.Smoothness(self.edge * tile.peak / GREY_LEVELS, _LINK, _ANCHOR)
        remainders = colour.solve(
            tile.pan, tile.pan_valid, observations, mixing, smoothness, self.steps
        )
        remainders += priors
        return iter(remainders.transpose(1, 0, 2))

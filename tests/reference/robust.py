"""The default's whole model in float64, for a pair without gaps, saturation or repeated samples.

Of the package it takes only a calibration's numbers. Blurs are in MS pixels, and arrays of three
dimensions are (band, y, x).
"""

import math

import numpy as np
from scipy import ndimage, special
from scipy.sparse.linalg import LinearOperator, cg

from reference.operators import Geometry, apply, cubic
from reference.variational import laplacian


def mean(image, sigma):
    return ndimage.gaussian_filter(image, sigma, radius=math.ceil(3 * sigma), axes=(-2, -1))


def detail(image, sigma=1.5):
    return image - mean(image, sigma)


def slope(y, x, expected, doubt, window):
    """The local regression of y on x, shrunk toward `expected`."""
    return expected + mean(x * (y - expected * x), window) / (mean(x * x, window) + doubt)


def step(evidence, rival):
    return evidence**2 / (evidence**2 + rival**2 + 1e-200)


def moved(image, source, target):
    """From one MS grid to another."""
    matrices = [
        cubic((new - old[0]) / source.ratio, len(old))
        for old, new in zip(source.centres, target.centres, strict=True)
    ]
    return apply(matrices, image)


def belief(geometry):
    """Low for the samples whose blur reaches beyond the pan."""
    inside = [
        special.expit(1.7 * np.minimum(centres + 0.5, size - 0.5 - centres) / geometry.sigma)
        for centres, size in zip(geometry.centres, geometry.shape, strict=True)
    ]
    return 1 / (1 + ((1 - np.outer(*inside)) / 0.3) ** 4)


class Robust:
    def __init__(self, pan, ms, calibration, ratio=4, detail_strength=1):
        self.is_counts = ms.dtype.kind in "ui"
        self.pan, self.ms = pan.astype(float), ms.astype(float)
        self.colours, self.peak = calibration.colours, calibration.peak
        self.least_light = 0.06 * self.colours.brightness
        shifts = [band.shift for band in calibration.bands]
        sigmas = [band.sigma for band in calibration.bands]
        self.geometries = [
            Geometry(pan.shape, ratio, *place) for place in zip(shifts, sigmas, strict=True)
        ]
        self.shared = Geometry(pan.shape, ratio, np.mean(shifts, axis=0), np.mean(sigmas))
        self.shared_pan = self.shared.sample(self.pan)

        bands = np.array([self._on_shared_grid(k) for k in range(len(ms))])
        corrected, error, fit = self._corrected(bands)
        ratios = self._ratios(corrected, self.shared_pan)
        gains = self._gains(corrected, ratios, fit)
        self.gains = detail_strength * self._for_texture(gains, ratios)
        colour_details = detail(corrected, 0.8) - gains * detail(self.shared_pan, 0.8)
        self.trust = self._trust(colour_details, error)
        self.changes = corrected - bands - (1 - self.trust) * colour_details

    def _by_band(self, field):
        return np.array([getattr(band, field) for band in self.colours.bands])

    def _light(self, pan):
        return np.maximum(pan - self.colours.dark, 0) + self.least_light

    def _doubt(self, pan):
        return (0.04 * self._light(pan)) ** 2

    def _ratio(self, k, band, pan):
        """Band k above its haze, over the pan above its own."""
        colour = self.colours.bands[k]
        band_light = np.maximum(band - colour.dark, 0) + colour.contrast * self.least_light
        return np.minimum(mean(band_light / self._light(pan), 0.7), 3 * colour.contrast)

    def _ratios(self, bands, pan):
        return np.array([self._ratio(k, band, pan) for k, band in enumerate(bands)])

    def _on_shared_grid(self, k):
        """Only what the pan does not explain is interpolated."""
        band, geometry = self.ms[k], self.geometries[k]
        pan = geometry.sample(self.pan)
        ratio = self._ratio(k, band, pan)
        gain = slope(detail(band), detail(pan), ratio, self._doubt(pan), 1.4)
        unexplained = moved(band - gain * detail(pan), geometry, self.shared)
        return unexplained + moved(gain, geometry, self.shared) * detail(self.shared_pan)

    def _outliers(self, mix):
        """And the part of them that is a glint."""
        pan, colours = self.shared_pan, self.colours
        variance = np.minimum(mean(detail(mix) ** 2, 1.4), mean(detail(pan) ** 2, 1.4))
        contrast = np.sqrt(variance + colours.texture**2)
        limit = 4 * max(colours.misfit, 0.1) * contrast
        outliers = 0
        for _ in range(2):
            fine = mix - pan - mean(mix - pan - outliers, 1.5)
            outliers = np.sign(fine) * np.maximum(np.abs(fine) - limit, 0)
        return outliers, np.maximum(np.abs(outliers) - 4 * contrast, 0)

    def _corrected(self, bands):
        """The bands without their share of e = Σ w·y − BP; what was taken of e; the mix's fit."""
        pan, mix = self.shared_pan, np.tensordot(self._by_band("weight"), bands, 1)
        outliers, glints = self._outliers(mix)
        rest = mix - pan - outliers
        blurred = [rest, mean(rest, 0.6), mean(rest, 1.2), mean(rest, 2.4)]
        error = outliers - np.tensordot(self.colours.error_shares, np.diff(blurred, axis=0), 1)
        allowed = 1.5 * max(self.colours.misfit, 0.1) * (mean(pan, 1.2) - mean(pan, 2.4))
        fit = step(mean(allowed**2 + glints**2, 1.4), mean((blurred[2] - blurred[3]) ** 2, 1.4))
        error *= fit
        ratios = self._ratios(bands, pan + detail(mix - pan))
        gains = slope(detail(bands), detail(mix), ratios, self._doubt(pan), 1.4)
        return bands - gains * error, error, fit

    def _gains(self, bands, ratios, fit):
        pan = self.shared_pan
        expected = np.tensordot(self._by_band("gain_terms"), ratios, 1)
        expected += self._by_band("base_gain")[:, None, None]
        fine, pan_fine = detail(bands, 0.5), detail(pan, 0.5)
        total, left = (mean(part**2, 1.2).sum(0) for part in (fine, fine - ratios * pan_fine))
        expected = ratios + fit * (1 - step(0.03 * total, left)) * (expected - ratios)
        return slope(fine, pan_fine, expected, self._doubt(pan), 1.2)

    def _for_texture(self, gains, ratios):
        """Raised where half of the bands would be smeared, and faded where the pan is noise."""
        colours, contrasts = self.colours, self._by_band("contrast")
        noise = colours.pan_noise**2 / (4 * np.pi * self.shared.sigma**2)
        noise = min(noise, (colours.misfit * colours.texture) ** 2)
        variance = mean(detail(self.shared_pan) ** 2, 1.4)
        usual = self._by_band("base_gain") + self._by_band("gain_terms") @ contrasts
        least = 0.8 * np.clip(usual / contrasts / 0.3, 0, 1)
        shortfalls = np.maximum(least[:, None, None] - gains / ratios, 0)
        shortfalls = np.minimum(shortfalls, np.sort(shortfalls, axis=0)[len(gains) // 2])
        raised = gains + step(variance, 60 * noise) * shortfalls * ratios
        return step(variance, 2 * noise) * raised

    def _trust(self, colour_details, error):
        noises, contrasts = self._by_band("noise"), self._by_band("contrast")
        signal = np.tensordot(noises**-2, mean(colour_details**2, 1.2), 1)
        noise = 10 * len(noises) + 0.1 * np.sum((contrasts / noises) ** 2) * mean(error**2, 1.2)
        return signal**2 / (signal**2 + noise**2)

    def _prior(self, k):
        """The image v, the corrected samples y and their trust t."""
        geometry = self.geometries[k]
        change, gain, trust = (
            moved(image, self.shared, geometry)
            for image in (self.changes[k], self.gains[k], self.trust)
        )
        samples = self.ms[k] + change
        offset = samples - gain * geometry.sample(self.pan)
        prior = geometry.up(offset) + geometry.up(gain) * self.pan
        return prior, samples, np.clip(trust, 0, 1) * belief(geometry)

    def _minimiser(self, k, graph, mu, delta):
        """Of  ½ uᵀLu + (μs²/2)·‖B(u − v) − t·(y − Bv)‖² + (δ/2)·‖u − v‖²."""
        geometry, (prior, samples, trust) = self.geometries[k], self._prior(k)
        weight = mu * geometry.ratio**2

        def hessian_times(flat):
            data = geometry.spread(geometry.sample(flat.reshape(prior.shape)))
            return graph @ flat + weight * data.ravel() + delta * flat

        pull = weight * geometry.spread(trust * (samples - geometry.sample(prior)))
        hessian = LinearOperator(graph.shape, hessian_times, dtype=float)
        remainder, failed = cg(hessian, pull.ravel() - graph @ prior.ravel(), rtol=1e-9)
        assert not failed
        return prior + remainder.reshape(prior.shape)

    def _above_floor(self, k, image):
        """Values below the darkest nearby sample, and near black, bend toward a floor."""
        colour, geometry = self.colours.bands[k], self.geometries[k]
        margin = colour.contrast * self.least_light
        knee = np.minimum(ndimage.minimum_filter(self.ms[k], 3), colour.dark + margin)
        depth = np.maximum(colour.dark - knee, 2 * margin)
        if colour.is_positive:
            room = np.minimum(0.75 * knee, knee - 0.51) if self.is_counts else 0.75 * knee
            depth = np.clip(room, 0, depth)
        corner = np.reshape([centres[0] for centres in geometry.centres], (2, 1, 1))
        positions = (np.indices(image.shape) - corner) / geometry.ratio
        knee, depth = (
            ndimage.map_coordinates(level, positions, order=1, mode="nearest")
            for level in (knee, depth)
        )
        below = np.maximum(knee - image, 1e-30)
        return np.where(image < knee, knee - depth * below / (depth + below), image)

    def priors(self):
        return np.array([self._above_floor(k, self._prior(k)[0]) for k in range(len(self.ms))])

    def fused(self, mu=20, delta=6.21, h=1.25):
        graph = laplacian(self.pan, h, self.peak)
        solutions = [self._minimiser(k, graph, mu, delta) for k in range(len(self.ms))]
        return np.array([self._above_floor(k, image) for k, image in enumerate(solutions)])

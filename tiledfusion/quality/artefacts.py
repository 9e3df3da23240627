"""Halo, colour noise, smear, drift and black: what goes wrong on real pairs, seen without a truth.

Each tile gives a `Tally` of fixed size, and the figures follow from the sum of the tallies. Blurs
are Gaussians, given by their deviation in pan pixels, and average the valid pixels alone.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.taps import GAUSSIAN_REACH
from tiledfusion.kernels import planes
from tiledfusion.methods.statistics import non_negative_least_squares
from tiledfusion.solvers import operators

# Fine detail is the difference between the first two blurs, and coarse detail between the last two.
_FINE, _MIDDLE, _COARSE = 1.5, 6, 24
_COLOUR_BLUR = 4
_DRIFT_BLUR = 12
_TEXTURE_FINE, _TEXTURE_AREA = 1, 4  # texture is the RMS of what the first removes, over the second
_SMEARED = 0.6  # of `bth`'s texture; true images are below it on at most 0.3% of their pixels
ROUNDING = 1e-5  # of the brightness; less texture than this is float32's rounding
_BORDER = 24  # pixels left out along the image's edges
REACH = GAUSSIAN_REACH * _COARSE  # the pixels that a tile needs round it

# Colour is a ratio to the brightness. Once this share of the pixels has none, their wild ratios
# are blurred into so many others that even the median says nothing.
_MOST_UNLIT = 0.02
# The median is read from a histogram whose bins, but for the first, are 0.5% wide.
_NOISE_EDGES = np.concatenate([[0], np.geomspace(1e-7, 1e2, 4096)])


@dataclass(frozen=True)
class Tally:
    """Sums over the pixels that count."""

    pixels: int
    black: int
    unlit: int  # pixels whose mean of red, green and blue is at or below 0
    compared: int  # pixels whose texture was compared with `bth`'s
    smeared: int
    coarse: NDArray  # the Gram matrix of the bands' and then the pan's coarse detail
    fine: NDArray  # the same for the fine detail
    fine_sums: NDArray
    drift_squares: NDArray  # by band
    levels: NDArray  # by band
    noise_counts: NDArray  # between _NOISE_EDGES

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def figures(self) -> dict[str, float]:
        """NaN stands for a figure that has no meaning on this image."""
        if not self.pixels:
            return dict.fromkeys(("halo", "colour_noise", "drift", "black", "smear"), math.nan)
        return {
            "halo": self._halo(),
            "colour_noise": self._colour_noise(),
            "drift": self._drift(),
            "black": 100 * self.black / self.pixels,
            "smear": 100 * self.smeared / self.compared if self.compared else math.nan,
        }

    def _halo(self) -> float:
        """How far the bands' fine detail departs from the pan's, relative to the pan's.

        The bands are mixed with the weights that best match the pan's coarse detail.
        """
        covariance = self.fine - np.outer(self.fine_sums, self.fine_sums) / self.pixels
        pan_variance = covariance[-1, -1]
        if pan_variance <= 0:
            return math.nan
        weights = non_negative_least_squares(self.coarse[:-1, :-1], self.coarse[:-1, -1])
        mix_minus_pan = np.append(weights, -1)
        residual_variance = max(mix_minus_pan @ covariance @ mix_minus_pan, 0)
        return math.sqrt(residual_variance / pan_variance)

    def _colour_noise(self) -> float:
        """The median departure of a pixel's colour from its surroundings', in thousandths."""
        below = np.concatenate([[0], np.cumsum(self.noise_counts)])
        if not below[-1] or self.unlit > _MOST_UNLIT * self.pixels:
            return math.nan
        return 1000 * float(np.interp(below[-1] / 2, below, _NOISE_EDGES))

    def _drift(self) -> float:
        """The blurred difference from the interpolated MS, in percent of the band's mean."""
        if (self.levels <= 0).any():
            return math.nan
        return 100 * float(np.mean(np.sqrt(self.drift_squares * self.pixels) / self.levels))


def _blurred(images: Sequence[NDArray], sigma: float, counted: NDArray) -> NDArray:
    """Each image blurred and read at the counted pixels, as an array of (image, pixel).

    All the images must have NaN in the same pixels, and none of those may be counted.
    """
    blur = operators.gaussian_blur(counted.shape, sigma, GAUSSIAN_REACH)
    valid = ~np.isnan(images[0])
    support = 1 if valid.all() else blur(planes.copy_of(valid))[counted]
    blurred = np.empty((len(images), np.count_nonzero(counted)))
    for row, image in zip(blurred, images, strict=True):
        # The filter works in float32. Subtracting a typical value first saves precision on bright
        # images, and keeps a flat image exactly flat.
        level = np.median(image[counted][::64]) if row.size else 0
        row[:] = blur(planes.copy_of(np.where(valid, image - level, 0)))[counted] / support
        row += level
    return blurred


def _colour_tally(rgb: NDArray, counted: NDArray) -> tuple[int, NDArray]:
    """The number of unlit pixels, and the histogram of the colour noise."""
    brightness = rgb.mean(axis=0)
    colours = rgb / np.where(brightness == 0, np.nan, brightness)
    coloured = counted & (brightness != 0)
    noise = np.abs(colours[:, coloured] - _blurred(list(colours), _COLOUR_BLUR, coloured))
    counts, _ = np.histogram(np.minimum(noise, _NOISE_EDGES[-1]), _NOISE_EDGES)
    return int(np.count_nonzero(brightness[counted] <= 0)), counts


def texture(brightness: NDArray, counted: NDArray) -> NDArray:
    """At the counted pixels."""
    valid, detail = ~np.isnan(brightness), brightness.copy()
    detail[valid] -= _blurred([brightness], _TEXTURE_FINE, valid)[0]
    return np.sqrt(np.maximum(_blurred([detail**2], _TEXTURE_AREA, counted)[0], 0))


def smeared_count(rgb: NDArray, bth_rgb: NDArray, counted: NDArray) -> int:
    brightness = bth_rgb.mean(axis=0)
    expected = texture(brightness, counted)
    has_texture = expected > ROUNDING * np.abs(brightness[counted])
    return int(
        np.count_nonzero(has_texture & (texture(rgb.mean(axis=0), counted) < _SMEARED * expected))
    )


def tally(
    fused: NDArray,
    pan: NDArray,
    cubic: NDArray,
    bth: NDArray,
    rgb: Sequence[int],
    core: tuple[slice, slice],
) -> Tally:
    """One tile's sums.

    The images are (band, y, x), have NaN in the same pixels, and extend `REACH` pixels round
    `core` or to the scene's edge. `rgb` holds three bands' positions, or none.
    """
    counted = np.zeros(pan.shape[1:], bool)
    counted[core] = ~np.isnan(pan[0][core])
    # Only where the scene ends does the core come this near to the edge of the images.
    counted[:_BORDER] = counted[-_BORDER:] = False
    counted[:, :_BORDER] = counted[:, -_BORDER:] = False

    middle = _blurred([*fused, *pan], _MIDDLE, counted)
    fine = _blurred([*fused, *pan], _FINE, counted) - middle
    coarse = middle - _blurred([*fused, *pan], _COARSE, counted)
    pixels = int(np.count_nonzero(counted))
    unlit, smeared, noise_counts = 0, 0, np.zeros(len(_NOISE_EDGES) - 1, int)
    if rgb:
        unlit, noise_counts = _colour_tally(fused[list(rgb)], counted)
        smeared = smeared_count(fused[list(rgb)], bth[list(rgb)], counted)
    return Tally(
        pixels=pixels,
        black=int(np.count_nonzero((fused <= 0).any(axis=0) & counted)),
        unlit=unlit,
        compared=pixels if rgb else 0,
        smeared=smeared,
        coarse=coarse @ coarse.T,
        fine=fine @ fine.T,
        fine_sums=fine.sum(axis=1),
        drift_squares=(_blurred(list(fused - cubic), _DRIFT_BLUR, counted) ** 2).sum(axis=1),
        levels=cubic[:, counted].sum(axis=1),
        noise_counts=noise_counts,
    )

"""The figures that need no reference, literally, on whole (band, y, x) arrays without gaps."""

import numpy as np
from scipy.ndimage import binary_erosion, gaussian_filter
from scipy.optimize import nnls

INSIDE = np.s_[..., 24:-24, 24:-24]


def blur(image, sigma):
    return gaussian_filter(np.asarray(image, float), sigma, axes=(-2, -1))


def band_pass(image, fine, coarse):
    return (blur(image, fine) - blur(image, coarse))[INSIDE]


def halo(fused, pan):
    """The pan may be (y, x) or (1, y, x)."""
    fused = np.asarray(fused, float)
    pan = np.asarray(pan, float).reshape(fused.shape[1:])
    columns = band_pass(fused, 6, 24).reshape(len(fused), -1).T
    weights, _ = nnls(columns, band_pass(pan, 6, 24).ravel())
    mix = np.tensordot(weights, fused, 1)
    return band_pass(mix - pan, 1.5, 6).std() / band_pass(pan, 1.5, 6).std()


def colour_noise(rgb):
    """Gives a number even where non-positive pixels make it meaningless."""
    rgb = np.asarray(rgb, float)
    assert len(rgb) == 3
    chroma = rgb / rgb.mean(axis=0)
    return 1000 * np.median(np.abs(chroma - blur(chroma, 4))[INSIDE])


def drift(fused, cubic):
    fused, cubic = np.asarray(fused, float), np.asarray(cubic, float)
    rms = np.sqrt((blur(fused - cubic, 12)[INSIDE] ** 2).mean(axis=(1, 2)))
    return 100 * np.mean(rms / cubic[INSIDE].mean(axis=(1, 2)))


def black(fused):
    return 100 * (np.asarray(fused, np.float32)[INSIDE] <= 0).any(axis=0).mean()


def texture(rgb):
    assert len(rgb) == 3
    light = np.asarray(rgb, float).mean(axis=0)
    return np.sqrt(blur((light - blur(light, 1)) ** 2, 4))


def smear(rgb, bth_rgb):
    """The percentage of pixels with under 0.6 of the texture that `bth` gives them."""
    return 100 * (texture(rgb) < 0.6 * texture(bth_rgb))[INSIDE].mean()


def open_water(ms_nir, ratio):
    """On the pan's grid, which is a whole `ratio` times finer and has the same corner."""
    smooth = blur(ms_nir, 1)
    water = binary_erosion(smooth < 0.3 * np.percentile(smooth, 90), iterations=4)
    return water.repeat(ratio, axis=0).repeat(ratio, axis=1)


def grain(rgb, ms_nir):
    """The deviation of the finest detail over open water, in the image's own units."""
    rgb = np.asarray(rgb, float)
    assert len(rgb) == 3
    water = open_water(ms_nir, rgb.shape[1] // len(ms_nir))[INSIDE]
    return (rgb - blur(rgb, 2))[INSIDE][:, water].std()

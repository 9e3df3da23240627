"""Measures the black levels and the contrasts of a scene's sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tiledfusion.methods.robust.colours import BandColour, Colours
from tiledfusion.methods.robust.samples import Sites
from tiledfusion.methods.tile import Tile
from tiledfusion.survey.ranks import percentile
from tiledfusion.survey.textured import Textured, ground_quantile

_BLACK = 0.1  # percentile


def pan_black(sample: Sequence[Tile]) -> float:
    pixels = np.concatenate([tile.pan[::2, ::2].ravel() for tile in sample])
    pixels = pixels[pixels != 0]  # nodata, marked or not
    return percentile(pixels, _BLACK) if pixels.size else 0.0


def measure_levels(sites: Sites, land: Sites, black: float, peak: float) -> Colours:
    """Colours that hold the black levels and the contrasts, and nothing else yet."""
    bands, brightnesses, textures = [], [], []
    for views, on_land in zip(zip(*sites, strict=True), zip(*land, strict=True), strict=True):
        name, cells = views[0].band.name, Textured.of(on_land)
        is_positive = all(view.band.samples.min() >= 0 for view in views)
        if not cells.pan.size:  # a flat scene, or an empty band
            bands.append(BandColour(name, 0, 0, is_positive))
            continue
        weights = cells.weights
        brightnesses.append(ground_quantile(cells.pan, weights) - black)
        textures.append(ground_quantile(cells.pan_detail, weights))
        evenness = 1 / np.hypot(cells.pan_detail, 2 * textures[-1] + 1e-30)
        contrast = float(cells.band_detail @ evenness / max(cells.pan_detail @ evenness, 1e-30))
        # Water is often what is darkest. The blur lifts the band's darkest, as it does the pan's.
        with_water = cells if land is sites else Textured.of(views)
        lift = max(percentile(with_water.pan, _BLACK) - black, 0)
        dark = percentile(with_water.band, _BLACK) - contrast * lift
        bands.append(BandColour(name, max(dark, 0) if is_positive else dark, contrast, is_positive))

    texture = max(float(np.median(textures)) if textures else 0, 1e-4 * peak)
    brightness = max(float(np.median(brightnesses)) if textures else 0, 2 * texture)
    return Colours(tuple(bands), black, brightness, texture)


def guessed_from_water(sites: Sites, colours: Colours) -> Colours:
    """For a sample without land: the water is black, and a band's gain is its ratio to the pan."""
    by_band = [Textured.of(views) for views in zip(*sites, strict=True)]
    seen = [cells for cells in by_band if cells.pan.size]
    pan_level = max([colours.brightness, *(float(np.abs(cells.pan).mean()) for cells in seen)])
    mean_level = sum(np.abs(cells.band).mean() for cells in seen) / max(len(seen), 1)
    bands = list(colours.bands)
    for index, cells in enumerate(by_band):
        if cells.pan.size:
            # Noise inflates a contrast, so the levels cap it. Water's infrared is unlike land's.
            most = max(np.abs(cells.band).mean(), mean_level) / pan_level
            bands[index] = replace(
                bands[index],
                dark=percentile(cells.band, _BLACK),
                contrast=min(bands[index].contrast, most),
            )
    own_ratios = map(tuple, np.eye(len(bands)))
    bands = [replace(band, gain_terms=own) for band, own in zip(bands, own_ratios, strict=True)]
    return replace(colours, bands=tuple(bands), brightness=pan_level, misfit=1)

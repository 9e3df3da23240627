"""`stretch`: three bands as an 8-bit picture."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray

from tiledfusion.calibration.record import Calibration
from tiledfusion.errors import InputError
from tiledfusion.fusion.scene_sample import SceneSample
from tiledfusion.geometry.window import Window
from tiledfusion.graphs.history import layers_of
from tiledfusion.picture.tone_curve import Curve, fit_curve
from tiledfusion.radiometry.lines import IDENTITY, Radiometry, chained, inverse
from tiledfusion.scene.acquisition import PICTURE_LEVEL, Line, with_facts
from tiledfusion.scene.bands import RGB, BandInfo, band_names, bands_of, find_bands
from tiledfusion.scene.data_types import Storage
from tiledfusion.scene.excerpt import valid_pixels
from tiledfusion.scene.labels import with_values
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import SCENE_SAMPLE, Image, Raster

_STORAGE = Storage(np.dtype(np.uint8), 0)
_SITE, _SITES_A_SIDE = 256, 5  # the sample of an image that we did not fuse
_ARITHMETIC = {"add", "sub", "mul", "truediv", "floordiv", "pow"}  # dask's names for its layers


def stretch(image: Image, bands: Sequence[str | int] | None = None) -> xr.DataArray:
    """Make an 8-bit picture, with its contrast set by the land and not by cloud, water or fill.

    Parameters
    ----------
    image
        Any image of one date. One from `pansharpen` gets the contrast of its whole scene, even
        after slicing, `orthorectify` or `to_units`. Any other is sampled in up to 25 windows.
    bands
        The three to show as red, green and blue, by name or by number from 1. By default those
        of an image with three bands, and else natural colour.

    Returns
    -------
    A lazy (band, y, x) array of uint8. Nodata is 0 in all bands, and other pixels are 1 to 255.

    Examples
    --------
    >>> pan, ms = tf.open_scene("order/")
    >>> picture = tf.stretch(tf.pansharpen(pan, ms))
    >>> picture[:, :800, :800].plot.imshow()  # needs matplotlib
    >>> tf.write(picture, "picture.tif", format="cog", compress="jpeg")
    """
    return stretched(Raster.of(image, "image"), bands)


def picture_bands(image: xr.DataArray, wanted: Sequence[str | int] | None = None) -> list[int]:
    """The positions of the bands to show as red, green and blue, in a (band, y, x) image."""
    if wanted is not None:
        names = wanted.split(",") if isinstance(wanted, str) else list(map(str, wanted))
        if len(names) != 3:
            raise InputError(f"A picture needs three bands, not {len(names)}.")
        return find_bands(image, names)
    shown = [band.shown_as for band in bands_of(image)]
    if set(RGB) <= set(shown) and not _is_picture(image):
        return [shown.index(colour) for colour in RGB]
    if len(shown) == 3:
        return [0, 1, 2]
    if len(shown) == 1:
        return [0, 0, 0]
    raise InputError(
        f"The bands ({', '.join(band_names(image))}) do not say which are red, green and blue. "
        "Choose three, as with --bands 3,2,1 (bands=[3, 2, 1] in Python)."
    )


def scene_curve(scene: Scene, calibration: Calibration) -> Curve | None:
    """Read the calibration's sample, and fit the curve. `scene` has the picture's three bands."""
    sample = SceneSample.of(scene, calibration)
    return _lazy_curve(sample.ms, [0, 1, 2], sample.windows, [IDENTITY] * 3).compute()


def stretched(
    raster: Raster, bands: Sequence[str | int] | None = None, curve: Curve | None = None
) -> xr.DataArray:
    """As `stretch`. A `curve` from `scene_curve` is for an image in its scene's counts."""
    positions = picture_bands(raster.array, bands)
    chosen = raster.array.isel(band=positions)
    if _is_picture(raster.array) and bands is None:
        return chosen
    fitted: Any = curve or _curve_of(raster, positions)
    pixels = chosen.data.rechunk({0: -1})
    data = pixels.map_blocks(
        _to_bytes,
        raster.nodata,
        fitted,
        name=f"stretch-{tokenize(pixels.name, raster.nodata, curve or fitted.key)}",
        meta=np.empty((0, 0, 0), np.uint8),
    )
    sources = Radiometry.of_bands(raster.array)
    labels = [_label(sources[i], colour) for i, colour in zip(positions, RGB, strict=True)]
    picture = with_values(chosen, data, labels, _STORAGE)
    picture.encoding.pop(SCENE_SAMPLE, None)
    return picture


def _is_picture(image: xr.DataArray) -> bool:
    return len(image) == 3 and all(
        b.facts.level == PICTURE_LEVEL for b in Radiometry.of_bands(image)
    )


def _label(source: Radiometry, colour: str) -> BandInfo:
    # A band named "red" is shown as red, so in another place it must give up the name.
    name = source.band.name
    name = f"{name} as {colour}" if name and name.lower() in set(RGB) - {colour} else name
    facts = replace(source.facts, level=PICTURE_LEVEL, converted_to="", bands={})
    return with_facts([BandInfo(name or colour, colour=colour)], facts)[0]


def _spans(size: int) -> list[range]:
    if size <= _SITE * _SITES_A_SIDE:
        return [range(size)]
    centres = ((index + 0.5) * size / _SITES_A_SIDE for index in range(_SITES_A_SIDE))
    starts = (min(int(centre) // _SITE * _SITE, size - _SITE) for centre in centres)
    return [range(start, start + _SITE) for start in starts]


def _scene_sample(raster: Raster) -> SceneSample | None:
    """None if the image is not ours, or was changed in place, which leaves its encoding."""
    sample = raster.array.encoding.get(SCENE_SAMPLE)
    if not isinstance(sample, SceneSample):
        return None
    steps = {name.partition("-")[0] for name in layers_of(raster.data) - sample.input_layers}
    return None if steps & _ARITHMETIC else sample


def _curve_of(raster: Raster, positions: list[int]) -> Any:
    """A delayed `Curve` for the image's samples as they are now."""
    bands = [Radiometry.of_bands(raster.array)[position] for position in positions]
    sample = _scene_sample(raster)
    originals = Radiometry.of_bands(sample.ms.array) if sample else []
    names = [band.name for band in originals]
    if sample is None or any(names.count(band.name) != 1 for band in bands):
        windows = [Window(*spans) for spans in product(*map(_spans, raster.grid.shape))]
        return _lazy_curve(raster, positions, windows, [IDENTITY] * 3)
    in_ms = [names.index(band.name) for band in bands]
    lines = [
        chained(originals[position].line_to("counts"), inverse(band.line_to("counts")))
        for position, band in zip(in_ms, bands, strict=True)
    ]
    return _lazy_curve(sample.ms, in_ms, sample.windows, lines)


def _natural_gains(bands: list[Radiometry]) -> list[float] | None:
    """Each band's reflectance per sample, if they are natural colour and that is known."""
    if tuple(band.band.shown_as for band in bands) != RGB:
        return None
    try:
        return [band.line_to("reflectance")[0] for band in bands]
    except InputError:  # the colours are then balanced on the sample
        return None


def _lazy_curve(
    raster: Raster, positions: list[int], windows: Sequence[Window], lines: list[Line]
) -> Any:
    """`lines` lead from the values of `raster` to those that the curve is for."""
    gains = _natural_gains([Radiometry.of_bands(raster.array)[i] for i in positions])
    sites = [raster.data[:, *window.slices][positions].rechunk(-1) for window in windows]
    blocks = [site.to_delayed(optimize_graph=False).item() for site in sites]
    name = f"curve-{tokenize([site.name for site in sites], raster.nodata, gains, lines)}"
    return dask.delayed(_fit)(blocks, raster.nodata, gains, lines, dask_key_name=name)


def _fit(
    sites: list[NDArray], nodata: float | None, gains: list[float] | None, lines: list[Line]
) -> Curve | None:
    curve = fit_curve([np.where(site == nodata, np.nan, site) for site in sites], gains)
    if curve is None:
        return None
    black, white = (
        tuple(value * scale + offset for value, (scale, offset) in zip(values, lines, strict=True))
        for values in (curve.black, curve.white)
    )
    return replace(curve, black=black, white=white)


def _to_bytes(block: NDArray, nodata: float | None, curve: Curve | None) -> NDArray:
    valid = valid_pixels(block, nodata)
    shown = None if valid is None else valid.all(axis=0)
    if shown is not None and not shown.any():
        return _STORAGE.blank(block.shape).copy()
    if curve is None:
        raise InputError(
            "The image's sample is all nodata, so no contrast can be set. Crop it to its valid "
            "part before you stretch it."
        )
    picture = np.stack([curve.bytes_of(values, band) for band, values in enumerate(block)])
    if shown is not None:
        picture *= shown
    return picture

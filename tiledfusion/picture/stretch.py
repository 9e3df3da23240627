"""`stretch`: three bands as an 8-bit picture."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray

from tiledfusion.errors import InputError
from tiledfusion.fusion.cubes import Cube, ImageOrPath
from tiledfusion.fusion.pansharpen import PROVENANCE_VERSION
from tiledfusion.fusion.scene_sample import SceneSample
from tiledfusion.graphs import computing
from tiledfusion.picture.fitting import fit_curve
from tiledfusion.picture.limits import Limits, PendingCurve, given_curve, in_units
from tiledfusion.picture.shared_curve import shared_curve
from tiledfusion.picture.tone_curve import CURVE_VERSION, Curve
from tiledfusion.radiometry.lines import IDENTITY, Radiometry, chained, inverse
from tiledfusion.scene.data_types import Storage
from tiledfusion.scene.excerpt import valid_pixels
from tiledfusion.scene.labelling.acquisition import PICTURE_LEVEL, Line, with_facts
from tiledfusion.scene.labelling.bands import RGB, BandInfo, band_names, bands_of, find_bands
from tiledfusion.scene.labelling.value_labels import SCENE_SAMPLE
from tiledfusion.scene.labels import with_values
from tiledfusion.scene.raster import PROVENANCE, Raster
from tiledfusion.survey.account import Survey
from tiledfusion.survey.look import survey_of
from tiledfusion.writers.workspace.identity import CURVE_KEY

_STORAGE = Storage(np.dtype(np.uint8), 0)


def stretch(
    image: ImageOrPath, bands: Sequence[str | int] | None = None, *, limits: Limits | None = None
) -> xr.DataArray:
    """Make an 8-bit picture that shows the land well, and keeps detail in snow, sand and cloud.

    Parameters
    ----------
    image
        Any image, or its path. One from `pansharpen` gets the contrast of its whole scene, even
        after slicing, `orthorectify` or `to_units`. Any other is surveyed as it is. The dates of
        a cube share one stretch.
    bands
        The three to show as red, green and blue, by name or by number from 1. By default those
        of an image with three bands, and else natural colour.
    limits
        The values of `image` to show as black and white, as (low, high) once or for each band; or
        an earlier picture or its file, to get exactly its stretch. By default they are measured.

    Returns
    -------
    A lazy (band, y, x) array of uint8. Nodata is 0 in all bands, and other pixels are 1 to 255.
    For several dates it is (time, band, y, x).

    Examples
    --------
    >>> pan, ms = tf.open_scene("order/")
    >>> picture = tf.stretch(tf.pansharpen(pan, ms))
    >>> picture[:, :800, :800].plot.imshow()  # needs matplotlib
    >>> tf.write(picture, "picture.tif", format="cog", compress="jpeg")
    """
    curve = None if limits is None else given_curve(limits)
    cube = Cube.of(image)
    is_done = bands is None and is_picture(cube.rasters[0].array)
    if cube.axis is not None and curve is None and not is_done:
        alone = cube.each_date(lambda date: stretched(_without_scene_sample(date), bands))
        curve = shared_curve([picture.encoding[SCENE_SAMPLE] for picture in alone])
    return cube.joined(cube.each_date(lambda date: stretched(date, bands, curve)))


def _without_scene_sample(date: Raster) -> Raster:
    """A cube has the encoding of its first date."""
    array = date.array.copy(deep=False)
    array.encoding.pop(SCENE_SAMPLE, None)
    return replace(date, array=array)


def picture_bands(image: xr.DataArray, wanted: Sequence[str | int] | None = None) -> list[int]:
    """The positions of the bands to show as red, green and blue, in a (band, y, x) image."""
    if wanted is not None:
        names = wanted.split(",") if isinstance(wanted, str) else list(map(str, wanted))
        if len(names) != 3:
            raise InputError(f"A picture needs three bands, not {len(names)}.")
        return find_bands(image, names)
    shown = [band.shown_as for band in bands_of(image)]
    if set(RGB) <= set(shown) and not is_picture(image):
        return [shown.index(colour) for colour in RGB]
    if len(shown) == 3:
        return [0, 1, 2]
    if len(shown) == 1:
        return [0, 0, 0]
    raise InputError(
        f"The bands ({', '.join(band_names(image))}) do not say which are red, green and blue. "
        "Name them all with --band-names, or choose three, as with --bands 3,2,1 "
        "(bands=[3, 2, 1] in Python)."
    )


def surveyed_curve(image: Raster) -> Curve | None:
    """Survey an image of the picture's three bands, such as a scene's MS, and fit the curve."""
    curve = _lazy_curve(image, [0, 1, 2], [IDENTITY] * 3, units_held(image.array))
    return computing.compute(curve)[0]


def units_held(image: xr.DataArray) -> str:
    """What a curve for this image must be in."""
    return _units_of(Radiometry.of_bands(image)[0])


def stretched(
    raster: Raster,
    bands: Sequence[str | int] | None = None,
    curve: Curve | PendingCurve | None = None,
) -> xr.DataArray:
    """As `stretch`. Without a `curve`, one is fitted when the picture is computed."""
    positions = picture_bands(raster.array, bands)
    chosen = raster.array.isel(band=positions)
    if is_picture(raster.array) and bands is None and curve is None:
        return chosen
    sources = Radiometry.of_bands(raster.array)
    units = _units_of(sources[positions[0]])
    curve = in_units(curve or PendingCurve(_curve_of(raster, positions), units), units)
    pixels = chosen.data.rechunk({0: -1})
    known_by = curve.record if isinstance(curve, Curve) else curve.delayed.key
    data = pixels.map_blocks(
        _to_bytes,
        raster.nodata,
        curve if isinstance(curve, Curve) else curve.delayed,
        name=f"picture-{tokenize(pixels.name, raster.nodata, known_by)}",
        meta=np.empty((0, 0, 0), np.uint8),
    )
    labels = [_label(sources[i], colour) for i, colour in zip(positions, RGB, strict=True)]
    picture = with_values(chosen, data, labels, _STORAGE)
    provenance = json.loads(picture.attrs.get(PROVENANCE, "{}")) or {"format": PROVENANCE_VERSION}
    if isinstance(curve, Curve):
        provenance[CURVE_KEY] = curve.record
        picture.encoding.pop(SCENE_SAMPLE, None)
    else:
        provenance.pop(CURVE_KEY, None)
        picture.encoding[SCENE_SAMPLE] = curve
    picture.attrs[PROVENANCE] = json.dumps(provenance)
    return picture


def _units_of(band: Radiometry) -> str:
    """What the samples hold, in words."""
    units = band.converted_to or band.facts.converted_to
    scale, offset = band.band.scale, band.band.offset
    if units in ("", "counts"):
        return "counts"
    return (
        units if (scale, offset) == IDENTITY else f"{units} in steps of {scale:g} from {offset:g}"
    )


def is_picture(image: xr.DataArray) -> bool:
    return len(image) == 3 and all(
        b.facts.level == PICTURE_LEVEL for b in Radiometry.of_bands(image)
    )


def _label(source: Radiometry, colour: str) -> BandInfo:
    # A band named "red" is shown as red, so in another place it must give up the name.
    name = source.band.name
    name = f"{name} as {colour}" if name and name.lower() in set(RGB) - {colour} else name
    facts = replace(source.facts, level=PICTURE_LEVEL, converted_to="", bands={})
    return with_facts([BandInfo(name or colour, colour=colour)], facts)[0]


def _scene_sample(raster: Raster) -> SceneSample | None:
    """None if the image is not ours, or its values were changed."""
    sample = raster.array.encoding.get(SCENE_SAMPLE)
    return sample if isinstance(sample, SceneSample) else None


def _curve_of(raster: Raster, positions: list[int]) -> Any:
    """A delayed `Curve` for the image's samples as they are now."""
    bands = [Radiometry.of_bands(raster.array)[position] for position in positions]
    sample = _scene_sample(raster)
    originals = Radiometry.of_bands(sample.ms.array) if sample else []
    names = [band.name for band in originals]
    if sample is None or any(names.count(band.name) != 1 for band in bands):
        return _lazy_curve(raster, positions, [IDENTITY] * 3, _units_of(bands[0]))
    in_ms = [names.index(band.name) for band in bands]
    lines = [
        chained(originals[position].line_to("counts"), inverse(band.line_to("counts")))
        for position, band in zip(in_ms, bands, strict=True)
    ]
    return _lazy_curve(sample.ms, in_ms, lines, _units_of(bands[0]))


def natural_gains(bands: list[Radiometry]) -> list[float] | None:
    """Each band's reflectance per sample, if they are natural colour and that is known."""
    if tuple(band.band.shown_as for band in bands) != RGB:
        return None
    try:
        return [band.line_to("reflectance")[0] for band in bands]
    except InputError:  # the colours are then balanced on the sample
        return None


def _lazy_curve(raster: Raster, positions: list[int], lines: list[Line], units: str) -> Any:
    """`lines` lead from the values of `raster` to the `units` that the curve is for."""
    gains = natural_gains([Radiometry.of_bands(raster.array)[i] for i in positions])
    shown = sorted(set(positions))  # bands that are not shown have no say
    is_whole = len(shown) == len(raster.array)
    survey = survey_of(raster if is_whole else replace(raster, array=raster.array[shown]))
    settings = [shown.index(position) for position in positions], gains, lines, units
    name = f"curve-{tokenize(survey.key, settings, CURVE_VERSION)}"
    return dask.delayed(_fit)(survey, *settings, dask_key_name=name)


def _fit(
    survey: Survey, bands: list[int], gains: list[float] | None, lines: list[Line], units: str
) -> Curve | None:
    curve = fit_curve(survey, bands, gains)
    if curve is None:
        return None
    limits = tuple(
        (black * scale + offset, white * scale + offset)
        for (black, white), (scale, offset) in zip(curve.limits, lines, strict=True)
    )
    return replace(curve, limits=limits, units=units)


def _to_bytes(block: NDArray, nodata: float | None, curve: Curve | None) -> NDArray:
    valid = valid_pixels(block, nodata)
    shown = None if valid is None else valid.all(axis=0)
    if shown is not None and not shown.any():
        return _STORAGE.blank(block.shape).copy()
    if curve is None:
        raise InputError(
            "All that was surveyed of the image is nodata, so no contrast can be set. Crop it to "
            "its valid part, or give --limits (limits= in Python)."
        )
    picture = np.stack([curve.bytes_of(values, band) for band, values in enumerate(block)])
    if shown is not None:
        picture *= shown
    return picture

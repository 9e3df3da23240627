"""`to_units`: counts to radiance or reflectance, and back."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray

from tiledfusion.errors import InputError, notify
from tiledfusion.fusion.cubes import Cube, ImageOrPath
from tiledfusion.radiometry.lines import IDENTITY, Radiometry, chained, inverse
from tiledfusion.scene.data_types import Storage
from tiledfusion.scene.labelling.acquisition import (
    RADIANCE_UNIT,
    REFLECTANCE_UNIT,
    Line,
    facts_of,
    with_facts,
)
from tiledfusion.scene.labelling.bands import BandInfo
from tiledfusion.scene.labels import with_values
from tiledfusion.scene.raster import Raster

UNITS = ("counts", "radiance", "reflectance")

# The highest reflectance that an integer type must hold. Glints go well above 1.
_CEILING, _CEILING_OF_BYTES = 6.0, 1.0
_RADIANCE_OF_WHITE = 2100 / math.pi  # in the brightest band, with the sun overhead
_OVERSHOOT = 2  # a sharpened highlight may exceed the saturation of the MS
_MOST_STEPS = 10**7  # float32 resolves no more


def to_units(image: ImageOrPath, units: str, *, dtype: Any = None) -> xr.DataArray:
    """Convert an image to radiance, to reflectance, or back to the product's counts.

    Parameters
    ----------
    image
        From `open_scene` or `pansharpen`, or the path of a file written from one. It may be
        converted already. Each date of a cube is converted with its own gains and sun.
    units
        "radiance" (W m-2 sr-1 um-1), "reflectance" (at the top of the atmosphere, unless the
        product is surface reflectance) or "counts".
    dtype
        By default float32, with NaN for nodata. Radiance and reflectance are scaled to fit an
        integer type: the coordinates ``scale`` and ``offset`` say how, and `write` stores them.

    Returns
    -------
    A lazy (band, y, x) array, or (time, band, y, x) for several dates.

    Raises
    ------
    InputError
        If the metadata lacks what the conversion needs. The message names it.

    Examples
    --------
    >>> pan, ms = tf.open_scene("order/")
    >>> reflectance = tf.to_units(tf.pansharpen(pan, ms), "reflectance")
    """
    cube = Cube.of(image)
    _check_own_facts(cube)
    return cube.joined(cube.each_date(lambda raster: _converted(raster, units, dtype)))


def _check_own_facts(cube: Cube) -> None:
    """`xr.concat` can be told to keep the first date's coordinates, and so its sun, for all."""
    labels = None if cube.axis is None else cube.axis.labels
    if labels is None or labels.dtype.kind != "M" or np.ptp(labels) < np.timedelta64(1, "D"):
        return
    times = {facts_of(raster.array).time for raster in cube.rasters}
    if len(times) == 1 and None not in times:
        raise InputError(
            "All dates of the image have the gains and the sun of one date. Convert each before "
            'you join them, or use xr.concat(dates, "time", coords="different", compat="equals").'
        )


def _converted(raster: Raster, units: str, dtype: Any) -> xr.DataArray:
    bands = Radiometry.of_bands(raster.array)
    lines = _lines(bands, units)
    storage = Storage.of("float32" if dtype is None else dtype, None, may_have_gaps=True)
    if units == "counts" and dtype is None and set(lines) == {IDENTITY}:
        return raster.array
    is_converted = all(band.converted_to == units for band in bands)
    is_stored_so = storage.dtype.kind != "f" or set(lines) == {IDENTITY}
    if is_converted and is_stored_so and storage.dtype == raster.data.dtype:
        return raster.array
    packings = [IDENTITY] * len(bands)
    if storage.dtype.kind != "f" and units != "counts":
        packings = _packings(bands, lines, units, storage.dtype)
    lines = [chained(line, inverse(packing)) for line, packing in zip(lines, packings, strict=True)]
    data = raster.data.map_blocks(
        _convert,
        tuple(lines),
        raster.data.chunks[0],
        raster.nodata,
        storage,
        name=f"to_units-{tokenize(raster.data.name, lines, raster.nodata, storage.dtype.name)}",
        meta=np.empty((0, 0, 0), storage.dtype),
    )
    terms = {band.name: band.terms for band in bands}
    labels = []
    for band, line, packing in zip(bands, lines, packings, strict=True):
        facts = replace(band.facts, bands=band.facts.bands or terms)  # keeps the way back
        labels.append(_label(replace(band, facts=facts), units, line, packing))
    return with_values(raster.array, data, labels, storage)


def check_units(image: xr.DataArray, units: str) -> None:
    """Raise InputError unless the bands of a (band, y, x) image can be given in `units`."""
    _lines(Radiometry.of_bands(image), units)


def _lines(bands: list[Radiometry], units: str) -> list[Line]:
    if not isinstance(units, str) or units not in UNITS:
        raise InputError(f"units must be one of {', '.join(UNITS)}, not {units!r}.")
    for band in bands:
        band.check_convertible()
    return [band.line_to(units) for band in bands]


def _round_step(least: float) -> float:
    """The next number of the series 1, 2, 5, 10, …"""
    power = math.floor(math.log10(least))
    return next(step for m in (1, 2, 5, 10) if (step := float(f"{m}e{power}")) >= least)


def _packings(
    bands: list[Radiometry], lines: list[Line], units: str, dtype: np.dtype
) -> list[Line]:
    """For each band, the line from the stored integers to the physical value."""
    ceiling = _CEILING_OF_BYTES if dtype.itemsize == 1 else _CEILING
    ceiling *= _RADIANCE_OF_WHITE if units == "radiance" else 1
    ranges = []
    for band, (scale, offset) in zip(bands, lines, strict=True):
        top = _OVERSHOOT * ((band.band.saturation or math.inf) * scale + offset)
        ranges.append((min(band.from_counts(units)[1], 0), top if 0 < top < ceiling else ceiling))
    if units == "reflectance":  # one scale, which is all that some programs read
        ranges = [(min(low for low, _ in ranges), ceiling)] * len(bands)
    steps, packings = min(np.iinfo(dtype).max, _MOST_STEPS), []
    for low, high in ranges:
        if dtype.kind == "i":
            packings.append((_round_step(max(-low, high) / steps), 0.0))
        else:
            step = _round_step((high - low) / (steps - 2))
            below = math.ceil(-low / step) + 1 if low else 0  # 0 is nodata
            packings.append((step, round(-below * step, 12)))
    return packings


def _label(source: Radiometry, units: str, line: Line, packing: Line) -> BandInfo:
    """`line` leads from the old samples to the new ones."""
    terms, unit = source.terms, RADIANCE_UNIT if units == "radiance" else REFLECTANCE_UNIT
    if units == "counts":
        packing = terms.delivered
        unit = REFLECTANCE_UNIT if terms.reflectance else RADIANCE_UNIT if terms.radiance else ""
    elif source.facts.family == "Maxar" and source.solar_irradiance is None:
        notify(
            f"The radiance lacks Maxar's adjustment of gain and offset, because tiledfusion has "
            f"none for the satellite {source.facts.satellite!r}."
        )
    saturation = source.band.saturation
    band = replace(
        source.band,
        scale=packing[0],
        offset=packing[1],
        unit=unit,
        saturation=None if saturation is None else saturation * line[0] + line[1],
    )
    return with_facts([band], source.facts_in(units))[0]


def _convert(
    block: NDArray,
    lines: tuple[Line, ...],
    band_chunks: tuple[int, ...],
    nodata: float | None,
    storage: Storage,
    block_id: tuple[int, ...] = (0, 0, 0),
) -> NDArray:
    working = np.float64 if storage.dtype.itemsize == 8 else np.float32
    out = np.empty(block.shape, storage.dtype)
    for index, (scale, offset) in enumerate(lines[sum(band_chunks[: block_id[0]]) :][: len(out)]):
        values = block[index].astype(working, order="C")
        values *= scale
        values += offset
        if nodata is not None:
            values[block[index] == nodata] = np.nan
        storage.put(values, out[index])
    return out

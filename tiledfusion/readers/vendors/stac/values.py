"""What an item says that its counts measure.

STAC gives a band one scale and offset, and these may lead to radiance, to reflectance, or to a
reflectance that still lacks the sun's elevation. Where nothing tells which, the band gets no unit.
"""

import math
import re
import unicodedata
from dataclasses import replace

import numpy as np

from tiledfusion.readers.vendors.metadata import number
from tiledfusion.readers.vendors.stac.documents import Json
from tiledfusion.scene.labelling.acquisition import (
    RADIANCE_UNIT,
    REFLECTANCE_UNIT,
    BandTerms,
    Line,
)
from tiledfusion.scene.labelling.bands import BandInfo

_UNSCALED: Line = (1.0, 0.0)
_OLI_AT_ZENITH: Line = (2e-5, -0.1)  # REFLECTANCE_MULT and _ADD of every Landsat 8 and 9 scene
# No product's type reaches a higher reflectance (uint16 by 1e-4 gives 6.6), and every band's a
# higher radiance (Landsat 7's second shortwave band gives 11 at high gain).
_MOST_REFLECTANCE = 10
_SPELLINGS = {
    r"micro-?|μ": "u",
    "milli": "m",
    "centi": "c",
    "nano": "n",
    "watts?": "w",
    "steradians?|ster": "sr",
    "met(er|re)s?": "m",
    r"square[_ ]?(c?m)": r"\g<1>2",
    r"\bper\b|\^|\*\*": " ",
}
_RADIANCE = re.compile(r"([mu]?w)(?=.*sr)(?=.*?(c?m)2)(?=.*?([un]m))(?:sr1?|c?m2|[un]m1?){3}")
_IN_OUR_UNIT = {"w": 1, "mw": 1e-3, "uw": 1e-6, "m": 1, "cm": 1e4, "um": 1, "nm": 1e3}
_REFLECTANCE = re.compile(r"((toa|boa|surface|top.of.atmosphere)[ _])?reflectance", re.I)


def _radiance_factor(unit: str) -> float | None:
    """To W m-2 sr-1 um-1, from any spelling of a spectral radiance."""
    text = re.sub("microns?", "um", unicodedata.normalize("NFKC", unit).lower())
    for pattern, short in _SPELLINGS.items():
        text = re.sub(pattern, short, text)
    found = _RADIANCE.fullmatch(re.sub(r"[^a-z0-9]", "", text))
    return math.prod(_IN_OUR_UNIT[part] for part in found.groups()) if found else None


def number_in(fields: Json, key: str) -> float | None:
    """Raises ValueError for anything but a finite number, which may be in quotes."""
    value = fields.get(key)
    return None if value in (None, "") else number(str(value), key)


def nodata_in(band: Json) -> float | None:
    text = str(band.get("nodata", "")).strip().lower()
    return float(text) if text in ("nan", "inf", "-inf") else number_in(band, "nodata")


def as_stated(band: Json, in_file: BandInfo) -> BandInfo:
    """The file's own scale, offset and unit hold where the item gives none."""
    scale, offset = number_in(band, "scale"), number_in(band, "offset")
    if scale is not None and scale <= 0:
        raise ValueError(f"a band's scale is {scale:g}, and must be positive")
    if (scale, offset) != (None, None):
        is_the_same = _agree((scale or 1, offset or 0), (in_file.scale, in_file.offset))
        unit = in_file.unit if is_the_same else ""
        in_file = replace(in_file, scale=scale or 1.0, offset=offset or 0.0, unit=unit)
    return replace(in_file, unit=str(band.get("unit", in_file.unit)).strip())


def _agree(line: Line, other: Line | None) -> bool:
    """To the five digits of an MTL file."""
    return other is not None and bool(np.allclose(line, other, rtol=1e-4, atol=0))


def terms_of(
    band: BandInfo, dtype: np.dtype, irradiance: float | None, has_reflectance_role: bool
) -> BandTerms:
    line = band.scale, band.offset
    terms = BandTerms(delivered=line, solar_irradiance=irradiance)
    if factor := _radiance_factor(band.unit):
        line = band.scale * factor, band.offset * factor
        return replace(terms, delivered=line, radiance=line)
    if _agree(line, _OLI_AT_ZENITH):  # whatever the item calls it, and its satellite
        return replace(terms, reflectance_at_zenith=line)
    is_float = dtype.kind == "f"
    if _REFLECTANCE.fullmatch(band.unit) and (is_float or line != _UNSCALED):
        return replace(terms, reflectance=line)
    if band.unit not in ("", "1") or line == _UNSCALED or is_float:
        return terms
    may_be_reflectance = np.iinfo(dtype).max * band.scale + band.offset < _MOST_REFLECTANCE
    if may_be_reflectance and (has_reflectance_role or band.unit):
        return replace(terms, reflectance=line)
    # The raster extension's convention: the scale gives radiance, and the irradiance reflectance.
    if irradiance and not (may_be_reflectance or has_reflectance_role or band.unit):
        return replace(terms, radiance=line)
    return terms


def of_landsat_level_1(terms: BandTerms, satellite: int, in_mtl: BandTerms) -> BandTerms:
    """USGS's gains for reflectance leave the sun out, though items call them reflectance."""
    line, irradiance = terms.delivered, terms.solar_irradiance
    if line == _UNSCALED and not (terms.radiance or terms.reflectance) and in_mtl.radiance:
        return replace(in_mtl, solar_irradiance=irradiance or in_mtl.solar_irradiance)
    if _agree(line, in_mtl.reflectance_at_zenith):
        return replace(
            terms, radiance=in_mtl.radiance, reflectance=None, reflectance_at_zenith=line
        )
    if _agree(line, in_mtl.radiance):
        terms = replace(terms, radiance=line, reflectance=None)
        if not irradiance:
            terms = replace(terms, reflectance_at_zenith=in_mtl.reflectance_at_zenith)
    elif satellite < 8:  # its gains vary, so nothing tells whether these have the sun in them
        terms = replace(terms, reflectance=None)
    return replace(terms, solar_irradiance=irradiance or in_mtl.solar_irradiance)


def labelled(band: BandInfo, terms: BandTerms) -> BandInfo:
    """With our spelling of its unit, and without one that its scale does not lead to."""
    unit = "" if _REFLECTANCE.fullmatch(band.unit) else band.unit
    if terms.delivered == terms.radiance:
        unit = RADIANCE_UNIT
    elif terms.reflectance:
        unit = REFLECTANCE_UNIT
    return replace(band, scale=terms.delivered[0], offset=terms.delivered[1], unit=unit)

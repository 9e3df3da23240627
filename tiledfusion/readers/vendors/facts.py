"""Reads an acquisition's facts from each family's metadata.

A fusion needs none of them. One that is missing or malformed is left unknown, and whatever needs
it later says so.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from statistics import fmean
from xml.etree.ElementTree import Element

from tiledfusion.readers.vendors.maxar_tables import published
from tiledfusion.readers.vendors.metadata import Record, number, text_of
from tiledfusion.scene.acquisition import BandTerms, Facts, Line
from tiledfusion.scene.bands import BandInfo


def _number(text: str) -> float | None:
    try:
        return number(text, "")
    except ValueError:
        return None


def _time(text: str) -> datetime | None:
    try:
        time = datetime.fromisoformat(text.upper().replace("_", "-"))  # old IMD files have 2008_05
    except ValueError:
        return None
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def _dimap_terms(root: Element, band_id: str, band: BandInfo) -> BandTerms:
    def figure(tag: str, name: str) -> float | None:
        entries = (entry for entry in root.iter(tag) if text_of(entry, "BAND_ID") == band_id)
        return next((_number(text_of(entry, name)) for entry in entries), None)

    terms = replace(
        BandTerms.as_labelled(band), solar_irradiance=figure("BAND_SOLAR_IRRADIANCE", "VALUE")
    )
    gain, bias = figure("BAND_RADIANCE", "GAIN"), figure("BAND_RADIANCE", "BIAS")
    if terms.reflectance and gain and gain > 0:  # here the gain applies to the reflectance
        return replace(terms, radiance=(band.scale / gain, band.offset / gain + (bias or 0)))
    return terms


def of_dimap(root: Element, bands: Sequence[tuple[str, BandInfo]]) -> Facts:
    """`bands` pairs the vendor's identifiers, such as B2, with what was read for them."""
    places = root.iter("LOCATED_GEOMETRIC_VALUES")
    centre = next((p for p in places if text_of(p, "LOCATION_TYPE") == "CENTER"), Element(""))
    start = "T".join(filter(None, (text_of(root, f".//IMAGING_{k}") for k in ("DATE", "TIME"))))
    return Facts(
        family="DIMAP",
        satellite=f"{text_of(root, './/MISSION')} {text_of(root, './/MISSION_INDEX')}".strip(),
        level=text_of(root, ".//RADIOMETRIC_PROCESSING"),
        time=_time(text_of(centre, "TIME")) or _time(start),
        sun_elevation=_number(text_of(centre, ".//SUN_ELEVATION")),
        sun_azimuth=_number(text_of(centre, ".//SUN_AZIMUTH")),
        off_nadir=_number(text_of(centre, ".//VIEWING_ANGLE")),
        incidence=_number(text_of(centre, ".//INCIDENCE_ANGLE")),
        # No height is given, and AZIMUTH_ANGLE is the direction of the scan, not of the satellite.
        bands={band.name: _dimap_terms(root, i, band) for i, band in bands if band.name},
    )


def _landsat_line(record: Record, band: int) -> Line | None:
    scale, offset = (
        _number(record.fields.get(f"REFLECTANCE_{term}_BAND_{band}")) for term in ("MULT", "ADD")
    )
    return None if not scale or offset is None else (scale, offset)


def of_landsat(
    record: Record, satellite: int | None, level: str, bands: Mapping[int, BandInfo]
) -> Facts:
    """`bands` is by Landsat's band numbers."""
    fields, terms = record.fields, {}
    for band_number, band in bands.items():
        at_zenith = _landsat_line(record, band_number) if level.startswith("L1") else None
        terms[band.name or ""] = replace(
            BandTerms.as_labelled(band), reflectance_at_zenith=at_zenith
        )
    time = "T".join(filter(None, map(fields.get, ("DATE_ACQUIRED", "SCENE_CENTER_TIME"))))
    roll = _number(fields.get("ROLL_ANGLE"))
    return Facts(
        family="Landsat",
        satellite=f"LANDSAT_{satellite}" if satellite else "",
        level=level,
        time=_time(time),
        sun_elevation=_number(fields.get("SUN_ELEVATION")),
        sun_azimuth=_number(fields.get("SUN_AZIMUTH")),
        off_nadir=None if roll is None else abs(roll),
        bands=terms,
    )


def _maxar_terms(satellite: str, band: BandInfo) -> BandTerms:
    terms, figures = BandTerms.as_labelled(band), published(satellite, band.name or "")
    if figures is None:
        return terms
    radiance = (band.scale * figures.gain, figures.offset) if terms.radiance else None
    return replace(terms, radiance=radiance, solar_irradiance=figures.solar_irradiance)


def of_maxar(description: Record, bands: Sequence[BandInfo]) -> Facts:
    fields = description.fields

    def angle(name: str) -> float | None:
        return _number(fields.get(f"mean{name}") or fields.get(name))  # old files have no "mean"

    satellite, elevation = fields.get("satId").upper(), angle("SatEl")
    corners = [_number(fields.get(f"{corner}HAE")) for corner in ("UL", "UR", "LR", "LL")]
    heights = [height for height in corners if height is not None]
    enhancement = fields.get("radiometricEnhancement").upper()
    return Facts(
        family="Maxar",
        satellite=satellite,
        level="" if re.fullmatch("OFF|NONE", enhancement) else enhancement,
        time=_time(fields.get("firstLineTime")) or _time(fields.get("earliestAcqTime")),
        sun_elevation=angle("SunEl"),
        sun_azimuth=angle("SunAz"),
        off_nadir=angle("OffNadirViewAngle"),
        incidence=None if elevation is None else round(90 - elevation, 6),
        view_azimuth=angle("SatAz"),
        height=fmean(heights) if heights else None,
        bands={band.name or "": _maxar_terms(satellite, band) for band in bands},
    )

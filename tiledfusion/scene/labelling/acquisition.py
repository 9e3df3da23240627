"""When and how an image was taken, and what its counts measure.

The facts are one tag on every band, so they follow a selection, a fusion and a written file.
Each band has all bands' terms, because rioxarray reads the first band's tags only.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from typing import Any

import xarray as xr

from tiledfusion.errors import InputError
from tiledfusion.scene.labelling.bands import BandInfo, bands_of, encoded_tags
from tiledfusion.scene.labelling.lasting import FACTS_TAG

RADIANCE_UNIT = "W m-2 sr-1 um-1"
REFLECTANCE_UNIT = "reflectance"
PICTURE_LEVEL = "STRETCHED"  # in the facts of our pictures, in place of the product's level
CHANGED_LEVEL = "CHANGED"  # likewise, once the user has computed other values

_FORMAT = 1

Line = tuple[float, float]  # scale and offset: the value is count · scale + offset


@dataclass(frozen=True)
class BandTerms:
    """What leads from one band's counts to physical values. None is not known."""

    delivered: Line = (1.0, 0.0)  # the scale and offset that the band is opened with
    radiance: Line | None = None
    reflectance: Line | None = None  # of a product that is reflectance already
    reflectance_at_zenith: Line | None = None  # still to be divided by sin(sun elevation)
    solar_irradiance: float | None = None  # W m-2 um-1, at one astronomical unit

    @classmethod
    def as_labelled(cls, band: BandInfo) -> "BandTerms":
        """What the band's own scale, offset and unit say."""
        line = band.scale, band.offset
        return cls(
            delivered=line,
            radiance=line if band.unit == RADIANCE_UNIT else None,
            reflectance=line if band.unit == REFLECTANCE_UNIT else None,
        )


@dataclass(frozen=True)
class Facts:
    """Angles are in degrees, at the scene's centre. None and "" are not known."""

    family: str = ""  # "DIMAP", "Landsat" or "Maxar"
    satellite: str = ""
    level: str = ""  # of the radiometric processing, in the vendor's words
    time: datetime | None = None  # in UTC
    sun_elevation: float | None = None
    sun_azimuth: float | None = None  # clockwise from north
    off_nadir: float | None = None  # the line of sight against the vertical, at the satellite
    incidence: float | None = None  # the same, at the ground
    view_azimuth: float | None = None  # of the satellite, seen from the ground
    height: float | None = None  # metres above the ellipsoid
    converted_to: str = ""  # "radiance" or "reflectance", once the values are no longer counts
    bands: Mapping[str, BandTerms] = field(default_factory=dict)  # by the bands' names

    def to_json(self) -> str:
        record = _without_blanks(asdict(self))
        record["bands"] = {name: _without_blanks(asdict(t)) for name, t in self.bands.items()}
        return json.dumps({"format": _FORMAT, **record}, default=datetime.isoformat)

    @classmethod
    def from_json(cls, text: str) -> "Facts":
        try:
            record = json.loads(text)
            if (version := record.pop("format")) != _FORMAT:
                raise ValueError(f"it has format {version}, and this version reads {_FORMAT}")
            if "time" in record:
                record["time"] = datetime.fromisoformat(record["time"])
            record["bands"] = {name: _terms(terms) for name, terms in record["bands"].items()}
            return cls(**record)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(f"The image's tag {FACTS_TAG} cannot be read: {error}.") from error


def _without_blanks(record: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in record.items() if value not in (None, "")}


def _terms(record: dict[str, Any]) -> BandTerms:
    lines: dict[str, Any] = {k: tuple(v) for k, v in record.items() if isinstance(v, list)}
    return BandTerms(**(record | lines))


def with_facts(bands: Sequence[BandInfo], facts: Facts | None) -> tuple[BandInfo, ...]:
    """The bands with `facts` among their tags, or with none."""
    labelled = []
    for band in bands:
        tags = band.tags_by_domain
        tags.setdefault("", {}).pop(FACTS_TAG, None)
        if facts is not None:
            tags[""][FACTS_TAG] = facts.to_json()
        labelled.append(replace(band, tags=encoded_tags(tags)))
    return tuple(labelled)


def facts_by_band(image: xr.DataArray) -> list[Facts]:
    """One for each band of a (band, y, x) image, whose bands may be of several acquisitions."""
    shared = image.attrs.get(FACTS_TAG)  # where rioxarray puts the first band's tags
    texts = [band.tags_by_domain.get("", {}).get(FACTS_TAG, shared) for band in bands_of(image)]
    return [Facts() if text is None else Facts.from_json(text) for text in texts]


def facts_of(image: xr.DataArray) -> Facts:
    """What is known of a (band, y, x) image's acquisition. For a plain raster, nothing."""
    return facts_by_band(image)[0]

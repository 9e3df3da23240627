"""Band names, gains, colours and tags. They are kept as coordinates, which follow a selection."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from tiledfusion.errors import InputError
from tiledfusion.scene.labelling.lasting import MEANING_ATTRIBUTES, Step, outlasts

RGB = ("red", "green", "blue")


@dataclass(frozen=True)
class BandInfo:
    """The physical value is sample · scale + offset."""

    name: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    colour: str = ""  # "red", "green" or "blue", for a band shown as one under another name
    mtf: float | None = None  # the sensor's gain at the MS Nyquist frequency
    saturation: float | None = None  # the sample value that the product gives clipped pixels
    tags: str = ""  # from `encoded_tags`

    @property
    def tags_by_domain(self) -> dict[str, dict[str, str]]:
        """GDAL's metadata of the band, such as its wavelength. The default domain is ""."""
        return json.loads(self.tags) if self.tags else {}

    @property
    def shown_as(self) -> str:
        name = (self.name or "").lower()
        return name if name in RGB else self.colour


def encoded_tags(tags_by_domain: Mapping[str, Mapping[str, Any]]) -> str:
    """The tags that still hold after a fusion, as JSON, which any format can store."""
    kept = {}
    for domain, tags in tags_by_domain.items():
        lasting = {key: str(value) for key, value in tags.items() if outlasts(key, Step.BAND_TAG)}
        if lasting:
            kept[domain] = lasting
    return json.dumps(kept, sort_keys=True) if kept else ""


_COORDINATES = ("scale", "offset", "unit", "colour", "mtf", "saturation", "tags")
_TEXT_COORDINATES = ("unit", "colour", "tags")
_RIOXARRAY_NAMES = {
    "name": ["long_name"],
    "scale": ["scales", "scale_factor"],
    "offset": ["offsets", "add_offset"],
    "unit": ["units"],
    "tags": ["band_tags"],
}
# `.rio.to_raster` names the bands after `long_name`, which no selection updates, or else names
# them all after the array. With a blank it names none.
_NO_LONG_NAME = " "


def band_coordinates(bands: Sequence[BandInfo]) -> dict[str, Any]:
    """The band axis holds the names if they tell the bands apart, and else 1, 2, …"""
    names = [band.name for band in bands]
    coordinates: dict[str, Any] = {"band": np.arange(1, len(bands) + 1)}
    if all(names) and len(set(names)) == len(names):
        coordinates["band"] = np.array(names, object)
    elif any(names):
        coordinates["description"] = ("band", np.array([name or "" for name in names], object))
    for key in _COORDINATES:
        values = [getattr(band, key) for band in bands]
        if any(value != getattr(BandInfo, key) for value in values):
            dtype = object if key in _TEXT_COORDINATES else float
            coordinates[key] = ("band", np.array(values, dtype))
    return coordinates


def _per_band(array: xr.DataArray, key: str) -> list | None:
    count = array.sizes["band"]
    coordinate = "description" if key == "name" else key
    variables = array.coords.variables  # much quicker to look up than whole coordinates
    if coordinate in variables and set(variables[coordinate].dims) <= {"band"}:
        values = np.broadcast_to(variables[coordinate].to_numpy(), count).tolist()
        if key not in ("scale", "offset") or set(values) != {getattr(BandInfo, key)}:
            return values  # a scale of 1 or an offset of 0 says nothing, and yields to an attribute
    labels = variables["band"].to_numpy().tolist() if "band" in variables else [*range(count)]
    if key == "name" and isinstance(labels[0], str):
        return labels
    for attribute in _RIOXARRAY_NAMES.get(key, []):
        value = array.attrs.get(attribute)
        if isinstance(value, tuple | list | np.ndarray):
            # Attributes do not follow a selection, but rioxarray's band numbers do.
            if "band" in array.coords and set(labels) <= set(range(1, len(value) + 1)):
                return [value[int(label) - 1] for label in labels]
            if len(value) == count:
                return list(value)
        elif value is not None:
            return [value] * count
    return None


def bands_of(array: xr.DataArray) -> list[BandInfo]:
    facts: list[dict[str, Any]] = [{} for _ in range(array.sizes["band"])]
    for key in ("name", *_COORDINATES):
        for band_facts, value in zip(facts, _per_band(array, key) or (), strict=False):
            if key == "tags":
                value = _as_encoded_tags(value)
            if _is_set(value):
                band_facts[key] = value
    return [BandInfo(**band_facts) for band_facts in facts]


def with_facts_as_coordinates(array: xr.DataArray) -> xr.DataArray:
    """Names, scales, offsets and units stand once: as coordinates, and in no attribute."""
    bands = bands_of(array)
    columns = {}
    if any((band.scale, band.offset) != (1, 0) for band in bands):
        columns["scale"] = np.array([band.scale for band in bands], float)
        columns["offset"] = np.array([band.offset for band in bands], float)
    if any(band.unit for band in bands):
        columns["unit"] = np.array([band.unit for band in bands], object)
    if any(band.name for band in bands) and not isinstance(array["band"].to_numpy()[0], str):
        columns["description"] = np.array([band.name or "" for band in bands], object)
    varying = {name for name in array.coords if set(array[name].dims) - {"band"}}  # by date
    array = array.assign_coords({k: ("band", v) for k, v in columns.items() if k not in varying})
    array.attrs = {k: value for k, value in array.attrs.items() if k not in MEANING_ATTRIBUTES}
    return array.assign_attrs(long_name=_NO_LONG_NAME)


def _as_encoded_tags(value: Any) -> str:
    """From rioxarray's dictionary or our JSON. An unrelated coordinate named "tags" gives none."""
    if isinstance(value, Mapping):
        return encoded_tags({"": value})
    return value if isinstance(value, str) and value.startswith('{"') else ""


def _is_set(value: Any) -> bool:
    return value not in (None, "", _NO_LONG_NAME) and value == value  # NaN differs from itself


def band_names(array: xr.DataArray) -> list[str]:
    """A name for every band: the one it has, or else its number."""
    labels = array["band"].to_numpy() if "band" in array.coords else range(1, len(array) + 1)
    return [band.name or str(label) for band, label in zip(bands_of(array), labels, strict=True)]


def find_bands(array: xr.DataArray, wanted: Sequence[str]) -> list[int]:
    """The positions of bands given by name, by colour or by number from 1."""
    names = band_names(array)
    known = {band.shown_as: i for i, band in enumerate(bands_of(array)) if band.shown_as}
    known |= {name.lower(): i for i, name in enumerate(names)}
    known |= {str(i + 1): i for i in range(len(names))}
    for name in wanted:
        if name.lower() not in known:
            advice = "" if set(RGB) & known.keys() else " --band-names gives the bands names."
            raise InputError(
                f"There is no band {name!r}. Use 1 to {len(names)}, or: {', '.join(names)}.{advice}"
            )
    return [known[name.lower()] for name in wanted]

"""An output's STAC item."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import pyproj

from tiledfusion import __version__, mapping
from tiledfusion.errors import InputError
from tiledfusion.geometry.grid import Grid, matrix_of
from tiledfusion.radiometry.lines import Radiometry
from tiledfusion.readers.vendors.stac.assets import COMMON_NAMES
from tiledfusion.scene.labelling.acquisition import PICTURE_LEVEL, Facts, facts_of
from tiledfusion.scene.origin import products_behind, time_taken
from tiledfusion.scene.raster import Raster
from tiledfusion.writers import stac_files
from tiledfusion.writers.workspace.image import Description
from tiledfusion.writers.workspace.store import Location

STAC_VERSION = "1.1.0"
FORMAT_VERSION = 1

Record = dict[str, Any]

# odc-stac finds a band's name only in `eo:bands`, which version 2 of eo forbids. So that one is
# of version 1, and `bands` has the fields of version 2 as well, which version 1 allows there.
_EXTENSIONS = {
    "eo": "eo/v1.1.0",
    "raster": "raster/v2.0.0",
    "view": "view/v1.1.0",
    "proj": "projection/v2.0.0",
    "processing": "processing/v1.2.0",
}
_MEDIA_TYPES = {
    "gtiff": "image/tiff; application=geotiff",
    "cog": "image/tiff; application=geotiff; profile=cloud-optimized",
    "zarr": "application/vnd+zarr",
}
_COMMON_NAMES = {
    **{name: name for name in ("pan", *COMMON_NAMES)},
    **{"nir2": "nir09", "swir1": "swir16", "swir2": "swir22"},
}
_CONSTELLATIONS = {
    "wv": "worldview",
    "ge": "geoeye",
    "qb": "quickbird",
    "lg": "worldview-legion",
    "phr": "pleiades",
    "pneo": "pleiades-neo",
}


def _known(record: Record) -> Record:
    return {key: value for key, value in record.items() if value not in (None, "", [])}


def _as_text(time: datetime) -> str:
    utc = time.astimezone(UTC) if time.tzinfo else time
    return f"{utc.replace(tzinfo=None).isoformat()}Z"


def _dates_of(source: Raster) -> list[datetime]:
    if dates := mapping.dates_of_map(source):
        return dates
    if time := time_taken(source.array):
        return [time]
    raise InputError(
        f"A STAC item needs a date, and the {source.label} states none. Start from the vendor's "
        "product or from a STAC item of it, or leave --stac out."
    )


@dataclass(frozen=True)
class Lineage:
    """What an output was made from."""

    ids: list[str]
    first: datetime
    last: datetime

    @classmethod
    def of(cls, sources: Sequence[Raster], dated: Sequence[Raster]) -> "Lineage":
        """`dated` are those of the sources that give the output its date."""
        times = [time for source in dated for time in _dates_of(source)]
        ids = products_behind((source.array for source in sources), or_files=True)
        return cls(ids, min(times), max(times))

    @property
    def dates(self) -> Record:
        first, last = _as_text(self.first), _as_text(self.last)
        if first == last:
            return {"datetime": first}
        return {"datetime": None, "start_datetime": first, "end_datetime": last}


def _platform(satellite: str) -> str:
    """As catalogues spell it: landsat-8, worldview-3, pleiades-1a."""
    name = satellite.lower()
    if (found := re.fullmatch(r"([a-z]+) ?0?(\d[ab]?)", name)) and found[1] in _CONSTELLATIONS:
        return f"{_CONSTELLATIONS[found[1]]}-{found[2]}"
    return re.sub(r"[\s_]+", "-", name)


def _angles(facts: Facts) -> Record:
    """Vendors give some with a sign, which STAC's do not have."""
    tilts = {"off_nadir": facts.off_nadir, "incidence_angle": facts.incidence}
    azimuths = {"azimuth": facts.view_azimuth, "sun_azimuth": facts.sun_azimuth}
    return {
        **{f"view:{key}": abs(angle) for key, angle in tilts.items() if angle is not None},
        **{f"view:{key}": angle % 360 for key, angle in azimuths.items() if angle is not None},
        "view:sun_elevation": facts.sun_elevation,
    }


def _projection(grid: Grid) -> Record:
    """An image in the sensor's geometry has the code null, and no transform."""
    record: Record = {"proj:code": None, "proj:shape": list(grid.shape)}
    if grid.crs and grid.transform is not None:
        if authority := pyproj.CRS(grid.crs).to_authority(min_confidence=100):
            record["proj:code"] = ":".join(authority)
        else:
            record["proj:wkt2"] = grid.crs.to_wkt(version="WKT2_2019")
        record["proj:transform"] = matrix_of(grid.transform)[:2].ravel().tolist()
    return record


def _pixel_metres(grid: Grid) -> float | None:
    if not (grid.crs and grid.crs.is_projected and grid.transform):
        return None
    return round(
        abs(grid.transform.determinant) ** 0.5 * mapping.Frame.of(grid.crs).metres_per_unit, 6
    )


def _band(radiometry: Radiometry, name: str) -> Record:
    band, is_picture = radiometry.band, radiometry.facts.level == PICTURE_LEVEL
    record: Record = {"name": name, "unit": band.unit}
    record["eo:common_name"] = _COMMON_NAMES.get(name.lower().partition(" as ")[0])
    if not is_picture and (radiometry.name in radiometry.facts.bands):
        record["eo:solar_illumination"] = radiometry.solar_irradiance
    if (band.scale, band.offset) != (1, 0):
        record |= {"raster:scale": band.scale, "raster:offset": band.offset}
    return _known(record)


def _as_in_version_1(band: Record) -> Record:
    """Of eo, which has no names for parts of the green or of the red edge."""
    common_name = re.sub(r"^(green|rededge)\d+", r"\1", band.get("eo:common_name", ""))
    irradiance = band.get("eo:solar_illumination")
    return _known(
        {"name": band["name"], "common_name": common_name, "solar_illumination": irradiance}
    )


def _data_asset(output: Location, format_name: str, image: Raster) -> Record:
    storage, radiometries = Description.of(image, None).storage, Radiometry.of_bands(image.array)
    names = [
        each.band.name or each.band.colour or f"band{number}"
        for number, each in enumerate(radiometries, 1)
    ]
    bands = list(map(_band, radiometries, names))
    nodata: Any = storage.nodata
    if nodata is not None:  # JSON has no NaN or infinity, so STAC spells them
        nodata = storage.fill.item() if math.isfinite(nodata) else str(float(nodata))
    is_picture = radiometries[0].facts.level == PICTURE_LEVEL
    return _known(
        {
            "href": stac_files.href_of(output),
            "type": _MEDIA_TYPES.get(format_name, f"image/{format_name}"),
            "roles": ["data", "visual"] if is_picture else ["data"],
            "data_type": storage.dtype.name,
            "nodata": nodata,
            "raster:sampling": "area",
            "raster:spatial_resolution": _pixel_metres(image.grid),
            "bands": bands,
            "eo:bands": list(map(_as_in_version_1, bands)),
        }
    )


def _history(provenance: Record, lineage: Lineage) -> str:
    steps = {
        "method": f"pansharpened by {provenance.get('method')}",
        "mosaic": "joined in a mosaic",
        "alignment": "aligned",
        "map": "put on a map",
        "area": "cut to an area",
        "units": f"converted to {provenance.get('units')}",
        "stretch": "stretched to 8 bits",
    }
    taken = [words for key, words in steps.items() if provenance.get(key)]
    sources = ", ".join(lineage.ids) or "an image"
    return f"Made from {sources}. In all its steps: {', '.join(taken) or 'copied'}."


def item_of(
    output: Location,
    format_name: str,
    image: Raster,
    provenance: Record,
    lineage: Lineage,
    footprint: Record | None,
) -> Record:
    """`image` has the output's labels. `footprint` is a GeoJSON geometry with a bbox."""
    facts, quality = facts_of(image.array), provenance.get("quality", {})
    cloud_percent = quality.get("cloud_percent")
    properties = {
        **lineage.dates,
        **_known({"platform": _platform(facts.satellite), **_angles(facts)}),
        **_projection(image.grid),
        "processing:software": {"tiledfusion": provenance.get("version", __version__)},
        "processing:lineage": _history(provenance, lineage),
        **_known({"eo:cloud_cover": cloud_percent, "tiledfusion:verdict": quality.get("verdict")}),
        "tiledfusion:sources": lineage.ids,
        stac_files.ITEM_VERSION_KEY: FORMAT_VERSION,
    }
    data = _data_asset(output, format_name, image)
    used = {key.partition(":")[0] for key in (*properties, *data)}
    place: Record = {"geometry": None}
    if footprint:
        shape = {key: value for key, value in footprint.items() if key != "bbox"}
        place = {"geometry": shape, "bbox": footprint["bbox"]}
    preview = stac_files.href_of(stac_files.preview_path(output))
    return {
        "type": "Feature",
        "stac_version": STAC_VERSION,
        "stac_extensions": [
            f"https://stac-extensions.github.io/{path}/schema.json"
            for prefix, path in _EXTENSIONS.items()
            if prefix in used
        ],
        "id": stac_files.stem_of(output),
        **place,
        "properties": properties,
        "links": [],
        "assets": {
            stac_files.DATA_ASSET: data,
            "thumbnail": {"href": preview, "type": "image/jpeg", "roles": ["thumbnail"]},
        },
    }

"""The polygons of a GeoJSON file, as the usual tools save it."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from numpy.typing import NDArray

from tiledfusion.errors import InputError, notify
from tiledfusion.files import first_cause
from tiledfusion.storage.reading import read_whole

Rings = list[NDArray]  # a polygon's outline and then its holes, each as (point, x or y)

_BETWEEN_RECORDS = re.compile(r"[\s\x1e\x1a\ufeff]*")  # a GeoJSON sequence has a feature a line
_WITHOUT_AREA = ("point", "multipoint", "linestring", "multilinestring")


def read(path: Path | str) -> list[Any]:
    """The file's JSON values. Usually there is one."""
    try:
        content = read_whole(path)
    except OSError as error:
        raise InputError(f"Cannot read the area {path}: {first_cause(error)}.") from error
    # Only names can be in a legacy code page, and they are not used.
    text = content.decode(json.detect_encoding(content), errors="replace")
    decoder, records, position = json.JSONDecoder(strict=False), [], 0
    while (gap := _BETWEEN_RECORDS.match(text, position)) and gap.end() < len(text):
        try:
            record, position = decoder.raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            raise InputError(
                f"The area {path} is not GeoJSON: {error.msg} in line {error.lineno}. "
                "A shapefile, GeoPackage or KML file is known by its suffix. Another format can "
                "be converted with: ogr2ogr area.geojson FILE"
            ) from error
        records.append(record)
    return records


def _stated_crs(member: Any, label: str) -> pyproj.CRS:
    """From the `crs` member of the 2008 specification, which QGIS and ogr2ogr still write."""
    name = member
    if isinstance(member, Mapping) and isinstance(member.get("properties"), Mapping):
        name = member["properties"].get("name") or member["properties"].get("code") or member
    try:
        return pyproj.CRS.from_user_input(name).to_2d()
    except (pyproj.exceptions.CRSError, TypeError) as error:
        raise InputError(f"{label} has a crs that PROJ does not know: {name!r}.") from error


def _geometries(item: Any, crs: Any, label: str) -> Iterator[tuple[str, Any, Any]]:
    """The type, the coordinates and the CRS of each geometry."""
    if isinstance(item, list | tuple):
        for member in item:
            yield from _geometries(member, crs, label)
    elif item is not None:
        kind = str(item.get("type", "")).lower() if isinstance(item, Mapping) else ""
        members = {"featurecollection": "features", "feature": "geometry"}
        members["geometrycollection"] = "geometries"
        if kind not in (*members, "polygon", "multipolygon", *_WITHOUT_AREA):
            raise InputError(
                f"{label} is not GeoJSON: it should hold a Polygon, a MultiPolygon, or features "
                "that have them."
            )
        crs = _stated_crs(item["crs"], label) if item.get("crs") else crs
        if kind in members:
            yield from _geometries(item.get(members[kind]), crs, label)
        else:
            yield kind, item.get("coordinates"), crs


def _rings(coordinates: Any) -> Rings:
    rings = [np.array([point[:2] for point in ring], float) for ring in coordinates]
    if any(
        ring.shape[1:] != (2,) or len(ring) < 3 or not np.isfinite(ring).all() for ring in rings
    ):
        raise ValueError
    return rings


def polygons_in(content: Any, crs: Any, label: str) -> list[tuple[Rings, pyproj.CRS]]:
    """`crs` holds where the content states none."""
    polygons, others = [], 0
    for kind, coordinates, own_crs in _geometries(content, _stated_crs(crs, label), label):
        if kind in _WITHOUT_AREA:
            others += 1
            continue
        try:
            parts = [coordinates] if kind == "polygon" else coordinates
            polygons += [(rings, own_crs) for rings in map(_rings, parts) if rings]
        except (TypeError, ValueError, KeyError):
            raise InputError(
                f"{label} has a polygon whose coordinates are not rings of three or more [x, y]."
            ) from None
    if not polygons:
        raise InputError(f"{label} holds no polygon{', only points or lines' * bool(others)}.")
    if others:
        notify(f"{label} also holds points or lines, which have no area and are left out.")
    return polygons

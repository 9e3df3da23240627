"""Which files of a folder may be a DEM's tiles under a scene, by their names."""

import re
from collections.abc import Callable
from pathlib import PurePath

import numpy as np

from tiledfusion.mapping.terrain.header import Header
from tiledfusion.mapping.terrain.posts import Bounds, Posts
from tiledfusion.redaction import redacted

_RASTER = re.compile(
    r"(\.(tiff?|vrt|hgt|hgt\.zip|hgt\.gz|dt[012]|dem|img|asc|bil|flt|grd|jp2|nc|bt|sdat)"
    r"|^hdr\.adf)$",
    re.I,
)
# The masks, errors, counts and previews that come with Copernicus DEM, TanDEM-X, ASTER and AW3D30.
_BY_PRODUCT = re.compile(
    r"_(AM[P2]|CO[MV]|EDM|FLM|HEM|LSM|MSK|NUM|STK|WAM|WBM|QL\w*|hillshade)\.\w+$", re.I
)
_CORNER = re.compile(r"([NS])(\d{2,3})(?:_00)?_?([EW])(\d{3})(?!\d)", re.I)  # N44E006, S09_00_W072


def _name(path: str) -> str:
    return PurePath(redacted(path)).name


def rasters_among(files: list[str]) -> list[str]:
    return sorted(
        file
        for file in files
        if _RASTER.search(name := _name(file))
        and not (name.startswith(".") or _BY_PRODUCT.search(name))
    )


def near(bounds: Bounds, files: list[str], header_of: Callable[[str], Header]) -> list[str]:
    """Without those whose names put them far away, so that these are not even opened.

    A series of such names is believed if its first tile lies where its name says.
    """
    west, south, east, north = bounds
    half_width = (east - west) % 360 / 2
    reaches: dict[str, float] = {}
    kept = []
    for file in files:
        if found := _CORNER.search(name := _name(file)):
            lat = int(found[2]) * (-1 if found[1] in "Ss" else 1)
            lon = int(found[4]) * (-1 if found[3] in "Ww" else 1)
            if (series := _CORNER.sub("", name)) not in reaches:
                reaches[series] = _reach(header_of(file), lon, lat)
            across = _apart(lon, west + half_width) - half_width
            # Some series have tiles up to four times as wide near the poles.
            if max(across / 4, south - lat, lat - north) > reaches[series]:
                continue
        kept.append(file)
    return kept


def _apart(lon: float, other: float) -> float:
    return abs((lon - other + 180) % 360 - 180)


def _reach(header: Header, lon: int, lat: int) -> float:
    """Degrees from its named corner within which a tile of this one's series lies."""
    if not (header.grid.transform and header.grid.crs and header.grid.crs.is_geographic):
        return np.inf
    posts = Posts.of(header.grid, header.path)
    lons, lats = posts.degrees_at(*(np.array([0, size]) for size in posts.shape))
    size = max(np.ptp(lons), np.ptp(lats), 1)
    is_there = max(_apart(lon, lons.mean()), abs(lat - lats.mean())) <= size
    return float(size + 1) if is_there else np.inf

"""STAC items of local files."""

from datetime import UTC, datetime

import pystac
from rasterio.transform import array_bounds
from rasterio.warp import transform_bounds

from support import scenes

NAMES = ["red", "green", "blue", "nir"]
EPSG = 32631
_EXTENSIONS = [
    f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json"
    for name in ("projection", "raster")
]


def item(folder, day, pan, ms, corners=((0, 0), (0, 0)), **band_fields):
    """One date, with a file for each band and 0 for nodata.

    `corners` are those of the pan and the MS, in pan pixels.
    """
    bounds = array_bounds(*pan.shape[1:], scenes.transform())
    west, south, east, north = bbox = transform_bounds(scenes.CRS, "EPSG:4326", *bounds)
    ring = [(west, south), (east, south), (east, north), (west, north), (west, south)]
    result = pystac.Item(
        f"day-{day}",
        {"type": "Polygon", "coordinates": [ring]},
        list(bbox),
        datetime(2020, 1, day, 9, tzinfo=UTC),
        {"proj:epsg": EPSG, "proj:code": scenes.CRS},
        stac_extensions=_EXTENSIONS,
    )
    for name, band in zip(["pan", *NAMES], [*pan, *ms], strict=True):
        ratio = pan.shape[1] // len(band)
        transform = scenes.transform(ratio, corners[name != "pan"])
        path = scenes.save(folder / f"{day}-{name}.tif", band[None], transform=transform, nodata=0)
        fields = {
            "proj:shape": list(band.shape),
            "proj:transform": list(transform)[:6],
            "raster:bands": [{"nodata": 0, "data_type": "uint16", **band_fields}],
        }
        asset = pystac.Asset(
            str(path), media_type=pystac.MediaType.GEOTIFF, roles=["data"], extra_fields=fields
        )
        result.add_asset(name, asset)
    return result

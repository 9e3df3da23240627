"""What --memory-limit counts for a map. The peaks themselves are measured in benchmarks/."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.env import get_gdal_config
from rasterio.rpc import RPC
from support import scenes
from support.scenes import KNOWN

import tiledfusion as tf
from tiledfusion.jobs.fuse import info

QUICK = {"method": "cubic", "quiet": True, **KNOWN}
SIDE, DEGREES = 2048, 2048 / 111_000  # pixels of a metre, on the equator


def unwritten(path, side, count, dtype="uint16", **place):
    """A file of zeros that takes no room."""
    profile = {"dtype": dtype, "tiled": True, "sparse_ok": True, **place}
    with rasterio.open(path, "w", "GTiff", side, side, count, **profile):
        return path


def looking_down(side):
    one, middle = np.eye(20), (side - 1) / 2
    return RPC(
        **{"height_off": 0, "height_scale": 100, "lat_off": 0, "long_off": 3},
        **{"lat_scale": DEGREES / 2, "long_scale": DEGREES / 2},
        **{"line_off": middle, "samp_off": middle, "line_scale": side / 2, "samp_scale": side / 2},
        line_num_coeff=list(-one[2]),
        samp_num_coeff=list(one[1]),
        line_den_coeff=list(one[0]),
        samp_den_coeff=list(one[0]),
    )


@pytest.fixture
def pair(tmp_path):
    return [
        unwritten(tmp_path / name, side, count, rpcs=looking_down(side))
        for name, side, count in (("pan.tif", SIDE, 1), ("ms.tif", SIDE // 4, 3))
    ]


def test_a_fine_dem_and_a_wide_type_are_counted(pair, tmp_path):
    def needed(posts, **options):
        step = 1.1 * DEGREES / posts
        transform = Affine(step, 0, 3 - 0.55 * DEGREES, 0, -step, 0.55 * DEGREES)
        dem = unwritten(tmp_path / f"{posts}.tif", posts, 1, crs="EPSG:4326", transform=transform)
        summary = info(*pair, dem=dem, workers=1, tile=512, **QUICK, **options)
        return summary.facts["plan"]["memory"]

    plain = needed(70)
    # A position in float64 for each sample of a tile, and a part: each is held thrice at least.
    assert needed(1000) - plain > 3 * 1024**2 * 2 * 8
    assert needed(70, dtype="float64") - plain > 3 * 1024**2 * 3 * (8 - 2)


def test_a_format_that_holds_the_whole_image_is_refused_first(pair, tmp_path):
    options = {"height": 0, "resolution": 0.25, "dtype": "uint8", "memory_limit": "1GB"}
    with pytest.raises(tf.InputError, match="converting the image to its format"):
        tf.fuse(*pair, output=tmp_path / "map.webp", **options, **QUICK)
    assert not list(tmp_path.glob("map*"))


def test_a_copy_gives_gdal_its_cache_back(tmp_path):
    before = get_gdal_config("GDAL_CACHEMAX")
    tf.write(scenes.labelled(scenes.counts()[1][:3]), tmp_path / "out.png")
    assert get_gdal_config("GDAL_CACHEMAX") == before

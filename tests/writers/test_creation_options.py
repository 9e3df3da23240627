"""A creation option works, or is refused."""

import logging

import pytest
import rasterio
from support import scenes

import tiledfusion as tf


@pytest.fixture
def picture():
    return scenes.labelled((scenes.counts()[1][:3] % 200 + 30).astype("uint8"))


@pytest.mark.parametrize(
    ("format", "option", "said"),
    [
        ("png", "WORLDFILE=YES", "aux.xml"),
        ("jpeg", "worldfile=true", "aux.xml"),
        ("png", "ZLEVL=9", "ZLEVL"),
        ("jpeg", "QUALTY=50", "QUALTY"),
        ("jpeg", "QUALITY=high", "QUALITY"),
        ("jp2", "REVERSABLE=NO", "REVERSABLE"),
        ("webp", "COMPRESS=LZW", "COMPRESS"),
        ("gtiff", "ZLEVL=9", "ZLEVL"),
        ("gtiff", "ZSTD_LEVEL=9", "does nothing with the compression DEFLATE"),
        ("gtiff", "JPEG_QUALITY=50", "does nothing with the compression DEFLATE"),
        ("gtiff", "OVERVIEW_COUNT=2", "--format cog"),
        ("gtiff", "COPY_SRC_OVERVIEWS=YES", "--format cog"),
        ("gtiff", "BIGTIFF=YSE", "BIGTIFF must be"),
        ("cog", "OVERVIEWS=NON", "OVERVIEWS must be"),
        ("cog", "STATISTICS=NO", "STATISTICS must be"),
        ("cog", "TILING_SCHEME=GoogleMapsCompatible", "--crs"),
        ("cog", "OVERVIEW_COMPRESS=JPEG", "as the image is"),
    ],
)
def test_an_option_without_effect_is_refused(format, option, said, picture, tmp_path, caplog):
    caplog.set_level(logging.CRITICAL, "rasterio")  # as those do who are tired of GDAL's warnings
    options = dict([option.split("=")])
    with pytest.raises(tf.InputError, match=said):
        tf.write(picture, tmp_path / "out", format=format, creation_options=options)
    assert not list(tmp_path.iterdir())


def test_a_compression_that_the_format_lacks_is_refused(picture, tmp_path):
    with pytest.raises(tf.InputError, match="PNG has a compression of its own"):
        tf.write(picture, tmp_path / "out.png", compress="jpeg")


@pytest.mark.parametrize("name", ["out.webp", "out.jpg"])
def test_a_lower_quality_makes_a_smaller_file(name, picture, tmp_path):
    def size(quality):
        options = {"creation_options": {"QUALITY": quality}, "overwrite": True}
        return tf.write(picture, tmp_path / name, **options).stat().st_size

    assert size(10) < 0.7 * size(95)


def test_a_cogs_own_options_work(picture, out):
    options = {"BLOCKSIZE": 16, "OVERVIEW_COUNT": 1, "STATISTICS": "YES", "NUM_THREADS": 4}
    with pytest.warns(tf.TiledFusionWarning, match="NUM_THREADS is left out"):
        tf.write(picture, out, format="cog", creation_options=options)
    with rasterio.open(out) as file:
        assert file.overviews(1) == [2] and "STATISTICS_MEAN" in file.tags(1)

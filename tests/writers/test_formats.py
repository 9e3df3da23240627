"""A file has the format that its name promises, and keeps its gaps in any encoding."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from support import scenes
from support.scenes import KNOWN

import tiledfusion as tf

QUICK = {"method": "brovey", "quiet": True, **KNOWN}


def with_gap(dtype, nodata):
    pixels = (scenes.counts()[1][:3] % 250 + 1).astype(dtype)
    pixels[:, 5:14, 3:20] = nodata
    return scenes.labelled(pixels, nodata=nodata)


@pytest.mark.parametrize(("nodata", "options"), [(65535, {"DISCARD_LSB": 2}), (0, {"NBITS": 12})])
def test_creation_options_keep_nodata(nodata, options, out):
    image = with_gap("uint16", nodata)
    with rasterio.open(tf.write(image, out, creation_options=options)) as file:
        assert np.array_equal(file.read_masks() == 0, image == nodata)


@pytest.mark.parametrize(
    ("dtype", "nodata", "options"),
    [
        ("uint16", 65535, {"NBITS": 12}),
        ("uint16", 0, {"COMPRESS": "JPEG", "NBITS": 12}),
        ("float32", -9999, {"NBITS": 16}),
    ],
)
def test_creation_options_that_lose_nodata_are_refused(dtype, nodata, options, out):
    with pytest.raises(tf.InputError, match=r"nodata value|takes uint8"):
        tf.write(with_gap(dtype, nodata), out, creation_options=options)


@pytest.mark.parametrize(
    ("name", "driver", "dtype"), [("a.jp2", "JP2OpenJPEG", "uint16"), ("a.PNG", "PNG", "uint16")]
)
def test_the_name_chooses_the_format(name, driver, dtype, tmp_path):
    image = with_gap(dtype, 0)
    with rasterio.open(tf.write(image, tmp_path / name)) as file:
        assert (file.driver, file.crs, file.transform) == (driver, scenes.CRS, scenes.transform())
        assert np.array_equal(file.read(), image)
        assert np.array_equal(file.read_masks() == 0, image == 0)
    with pytest.warns(tf.TiledFusionWarning, match="complete already"):
        tf.write(image, tmp_path / name, resume=True)


@pytest.mark.parametrize(("name", "driver"), [("a.jpg", "JPEG"), ("a.webp", "WEBP")])
def test_pictures(name, driver, tmp_path):
    image = scenes.labelled(np.tile(np.arange(64, dtype="uint8"), (3, 64, 1)))
    with rasterio.open(tf.write(image, tmp_path / name)) as file:
        assert (file.driver, file.transform) == (driver, scenes.transform())
        assert np.abs(file.read().astype(int) - image).max() <= 2


@pytest.mark.parametrize(
    ("name", "cause"), [("a.png", "not 4"), ("a.jpg", "not 4"), ("a.nc", "asks for a format")]
)
def test_a_format_that_cannot_hold_the_image_is_refused(name, cause, files, tmp_path):
    with pytest.raises(tf.InputError, match=cause):
        tf.fuse(*files, output=tmp_path / name, **QUICK)
    assert not list(tmp_path.glob("a.*"))


@pytest.mark.filterwarnings("error::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("name", ["out.tif", "out.png"])
def test_an_image_without_a_place_is_written_without_a_warning(name, tmp_path):
    pixels = scenes.counts()[1][:3]
    assert tf.write(xr.DataArray(pixels, dims=("band", "y", "x")), tmp_path / name).exists()

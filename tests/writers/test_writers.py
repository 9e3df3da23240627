"""Each format holds the same image, and nothing is replaced by mistake."""

import json
import shutil
from collections import namedtuple

import numpy as np
import pytest
import rasterio
import xarray as xr
from rio_cogeo.cogeo import cog_validate
from support import scenes
from support.scenes import KNOWN, read

import tiledfusion as tf
from tiledfusion.writers.formats import tiff


@pytest.fixture(scope="module")
def fused():
    """Over several parts, with a slanted collar and an empty part."""
    pan, ms = (np.tile(image, (1, 3, 3)) for image in scenes.counts(400))
    pan = pan[:, :1101, :1030]
    y, x = np.indices(pan.shape[1:])
    pan[:, x + 0.3 * y < 720] = 0
    pan, ms = scenes.pair(pan, ms, nodata=0)
    ms = ms.assign_coords(band=["red", "green", "blue", "nir"])
    return tf.pansharpen(pan, ms, "lbf", tile=512, **KNOWN).persist()


def stored(fused):
    return np.rint(fused.clip(1)).fillna(0).to_numpy()


def assert_records_its_making(text):
    record = json.loads(text)
    assert (record["format"], record["version"], record["method"]) == (1, tf.__version__, "lbf")
    assert record["parameters"] == {}
    assert tf.Calibration.from_dict(record).bands[0].sigma == 1.7


@pytest.mark.parametrize("compress", ["deflate", "zstd", "lzw", "none"])
@pytest.mark.parametrize("kind", ["gtiff", "cog"])
def test_geotiffs(kind, compress, fused, out):
    with rasterio.open(tf.write(fused, out, format=kind, compress=compress)) as file:
        assert np.array_equal(file.read(), stored(fused))
        assert (file.crs, file.transform, file.nodata) == (scenes.CRS, scenes.transform(), 0)
        assert file.profile.get("compress", "none") == compress and file.profile["tiled"]
        assert_records_its_making(file.tags()["tiledfusion"])
        assert (file.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG") == (kind == "cog")
    if kind == "cog":
        assert cog_validate(out, strict=True) == (True, [], [])
    assert list(out.parent.iterdir()) == [out]


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_overviews_have_no_dark_rim(dtype, fused, out):
    tf.write(
        (fused * 0 + 1000).rio.write_crs(scenes.CRS),
        out,
        format="cog",
        dtype=dtype,
        creation_options={"BLOCKSIZE": 64},
    )
    with rasterio.open(out) as file:
        levels = len(file.overviews(1))
    assert levels == 5
    for level in range(levels):
        with rasterio.open(out, overview_level=level) as file:
            assert np.unique(file.read(masked=True).compressed()).tolist() == [1000]


def test_overviews_are_means(fused, out):
    fused = fused[:, :1100]  # even sides, so that each overview pixel covers exactly 2 × 2
    tf.write(fused, out, format="cog")
    means = stored(fused)[:, :256, 800:1024].reshape(4, 128, 2, 112, 2).mean(axis=(2, 4))
    assert np.abs(read(out, overview_level=0)[:, :128, 400:512] - means).max() <= 0.5


@pytest.mark.parametrize("compress", ["deflate", "zstd", "none"])
def test_zarr_opens_in_xarray_and_gdal(compress, fused, tmp_path):
    path = tf.write(fused, tmp_path / "out.zarr", compress=compress)
    array = xr.open_zarr(path).fused
    assert np.array_equal(array.fillna(0), stored(fused)) and array.isnull().any()
    assert (array.rio.crs, array.rio.transform()) == (scenes.CRS, scenes.transform())
    assert array.band.values.tolist() == ["red", "green", "blue", "nir"]
    assert_records_its_making(array.attrs["tiledfusion"])
    with rasterio.open(path) as file:
        assert np.array_equal(file.read(), stored(fused))
        assert (file.crs, file.transform, file.nodata) == (scenes.CRS, scenes.transform(), 0)


@pytest.mark.parametrize("options", [{}, {"compress": "none"}, {"format": "cog"}], ids=str)
def test_bigtiff_is_chosen_when_the_file_needs_it(options, fused, out, monkeypatch):
    assert tf.write(fused, out, **options).read_bytes()[:3] == b"II*"
    monkeypatch.setattr(tiff, "CLASSIC_LIMIT", out.stat().st_size - 1)
    assert tf.write(fused, out, overwrite=True, **options).read_bytes()[:3] == b"II+"
    assert np.array_equal(read(out), stored(fused))


@pytest.mark.parametrize(("level", "excess"), [(1, 0.05), (2, 0.02)], ids=["ISA-L", "GDAL"])
def test_parallel_compression_is_as_small_as_a_serial_write(level, excess, fused, out, tmp_path):
    with rasterio.open(tf.write(fused, out, creation_options={"ZLEVEL": level})) as file:
        profile = {**file.profile, "predictor": 2, "zlevel": level}
    serial = scenes.save(
        tmp_path / "serial.tif",
        read(out),
        **{k: v for k, v in profile.items() if k not in ("count", "height", "width", "dtype")},
    )
    assert out.stat().st_size == pytest.approx(serial.stat().st_size, rel=excess)


def test_creation_options(files, fuse, out):
    expected = fuse(*files)
    given = ["INTERLEAVE=BAND", "blockxsize=32", "BLOCKYSIZE=48", "ZLEVEL=9", "BIGTIFF=YES"]
    assert np.array_equal(fuse(*files, *(f"--co={each}" for each in given)), expected)
    with rasterio.open(out) as file:
        assert file.block_shapes[0] == (48, 32) and file.profile["interleave"] == "band"


@pytest.mark.parametrize("option", ["COMPRES=LZW", "COMPRESS=MAGIC", "BLOCKSIZE=17", "TILED=NO"])
def test_bad_creation_options(option, files, refusal):
    assert "Error" in refusal(*files, "--co", option)


def test_an_existing_output_is_kept(files, command, out):
    out.write_text("older")
    assert "--overwrite" in command("fuse", *files, "-o", out, status=2).err
    assert out.read_text() == "older"


def test_an_input_is_never_replaced(files, tmp_path, command):
    before = files[1].read_bytes()
    (tmp_path / "link.tif").symlink_to(files[1])
    for name in (files[1], tmp_path / "link.tif", tmp_path):
        assert (
            "one of the inputs" in command("fuse", *files, "-o", name, "--overwrite", status=2).err
        )
    with pytest.raises(tf.InputError, match="one of the inputs"):
        tf.write(tf.pansharpen(*tf.open_scene(*files)), files[1], overwrite=True)
    assert files[1].read_bytes() == before


def test_a_folder_of_other_things_is_never_replaced(files, tmp_path, command):
    (tmp_path / "out.zarr").mkdir()
    (tmp_path / "out.zarr" / "notes").touch()
    command("fuse", *files, "-o", tmp_path / "out.zarr", "--overwrite", status=2)
    assert (tmp_path / "out.zarr" / "notes").exists()


def test_disk_space_is_checked_first(files, refusal, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    assert "Not enough disk space" in refusal(*files)

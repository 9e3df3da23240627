"""`convert`: the later steps of `fuse`, on an image that needs no fusing."""

import json

import numpy as np
import pytest
import rasterio
import xarray as xr
from distributed import Client
from support import acquisitions, products, scenes, views
from support.scenes import read

import tiledfusion as tf
from tiledfusion.readers.rasters.pixels import Mosaic
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff

BOX = "1.3988,43.6007,1.399,43.6009"
pytestmark = pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")


@pytest.fixture(scope="module")
def order(tmp_path_factory):
    return acquisitions.dimap(tmp_path_factory.mktemp("order"))


@pytest.fixture(scope="module")
def fused(order, tmp_path_factory):
    output = tmp_path_factory.mktemp("fused") / "fused.tif"
    return tf.fuse(order, output=output, method="brovey", **scenes.KNOWN)


@pytest.fixture
def convert(command, out):
    def run(*arguments):
        command("convert", *arguments, "-o", out, "--overwrite")
        return read(out)

    return run


def labels(path):
    with rasterio.open(path) as file:
        rpcs = file.rpcs and file.rpcs.to_dict()
        place = file.shape, file.crs, file.transform, rpcs
        return *place, file.dtypes, str(file.nodata), file.descriptions, file.scales, file.units


def record(path):
    with rasterio.open(path) as file:
        return json.loads(file.tags()["tiledfusion"])


@pytest.mark.parametrize(
    ("flags", "rounding"),
    [
        (["--dem", "DEM"], 1),
        (["--dem", "DEM", "--bbox", BOX, "--units", "reflectance", "--dtype", "uint16"], 12),
        (["--ortho", "--resolution", "2", "--window", "10,20,70,50", "--format", "cog"], 1),
        (["--window", "10,20,70,50", "--bands", "nir,red"], 0),
        (["--bbox", BOX, "--dtype", "float32"], 0.5),
        (["--ortho", "--stretch", "--limits", "0,2000"], 1),
    ],
)
def test_fuse_then_convert_is_fuse(flags, rounding, order, convert, command, out):
    dem = views.save_dem(out.with_name("dem.tif"), views.hills(60, 3, relief=8), 10)
    flags, direct = [dem if flag == "DEM" else flag for flag in flags], out.with_name("direct.tif")
    # Brovey gives no negative value for the file between to clip, but depends on the bands chosen.
    method = "sfim" if {"--bands", "--stretch"} & set(flags) else "brovey"
    fused = tf.fuse(order, output=out.with_name("fused.tif"), method=method, **scenes.KNOWN)
    command("fuse", order, "-o", direct, "--method", method, *scenes.KNOWN_FLAGS, *flags)
    assert np.abs(convert(fused, *flags).astype(float) - read(direct)).max() <= rounding
    assert labels(out) == labels(direct)
    assert record(out).get("map") == record(direct).get("map")


@pytest.mark.parametrize("name", ["a.zarr", "cog.tif"])
def test_our_other_formats_keep_the_rpcs_and_gains(name, fused, convert, command, out):
    flags, between = ("--ortho", "--units", "radiance"), out.with_name(name)
    expected, expected_labels = convert(fused, *flags), labels(out)
    command("convert", fused, "-o", between, *["--format", "cog"] * (name == "cog.tif"))
    np.testing.assert_array_equal(convert(between, *flags), expected)
    assert labels(out) == expected_labels


def test_converted_units_stay_unless_counts_are_asked_for(fused, convert, command, out):
    reflectance = out.with_name("reflectance.tif")
    command("convert", fused, "-o", reflectance, "--units", "reflectance")
    np.testing.assert_array_equal(convert(reflectance), read(reflectance))
    counts = convert(reflectance, "--units", "counts", "--dtype", "uint16")
    np.testing.assert_array_equal(counts, read(fused))
    assert "units" not in record(out)
    picture = ("--stretch", "--limits", "0,2000")
    assert np.abs(convert(reflectance, *picture).astype(int) - convert(fused, *picture)).max() <= 1


def test_a_bundle_is_refused_unless_its_pan_is_asked_for(order, convert, command, out):
    message = command("convert", order, "-o", out, "--ortho", status=2).err
    assert "tiledfusion fuse" in message and "--bands pan" in message
    expected = tf.to_units(tf.orthorectify(tf.open_scene(order)[0].astype("float32")), "radiance")
    found = convert(order, "--bands", "pan", "--ortho", "--units", "radiance")
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    red, green, blue = convert(next(order.glob("*/DIM_*_P_*")), "--stretch")
    assert np.array_equal(red, green) and np.array_equal(red, blue) and np.ptp(red) > 200


def test_landsats_pan_gets_its_gains_from_the_bundle(tmp_path, convert):
    order = acquisitions.landsat(tmp_path / "order")
    expected = tf.to_units(tf.open_scene(order)[0], "reflectance").to_numpy()
    for band in order.glob("*_B[1-7].TIF"):
        band.unlink()
    found = convert(order, "--bands", "pan", "--units", "reflectance")
    np.testing.assert_array_equal(found, expected)


def test_fuse_points_a_sharpened_product_or_a_lone_pan_here(tmp_path, files, refusal, convert):
    pixels = scenes.counts()[1]
    products.dimap_image(tmp_path / "order" / "IMG_PMS_001", "PMS", pixels)
    for image in (tmp_path / "order", *files):
        assert "tiledfusion convert" in refusal(image)
    found = convert(tmp_path / "order")
    assert sorted(map(bytes, found)) == sorted(map(bytes, pixels))


def test_nodata_and_wide_integers_survive(tmp_path, convert, out):
    pixels = np.arange(2**30, 2**30 + 1600, dtype="int32").reshape(1, 40, 40)
    image = scenes.save(tmp_path / "wide.tif", pixels)
    np.testing.assert_array_equal(convert(image, "--ortho", "--nodata", 2**30), pixels)
    with rasterio.open(out) as file:
        assert (file.read_masks(1) == 0).sum() == 1


def test_a_second_map_keeps_the_record_of_the_first(fused, convert, command, out):
    first = out.with_name("first.tif")
    command("convert", fused, "-o", first, "--height", 150)
    convert(first, "--crs", "EPSG:3857")
    assert record(out)["earlier"] == [{"map": record(first)["map"]}]
    assert (record(out)["map"]["crs"], record(out)["method"]) == ("EPSG:3857", "brovey")


def test_a_picture_is_not_stretched_twice(fused, convert, command, out):
    picture = out.with_name("picture.tif")
    command("convert", fused, "-o", picture, "--stretch")
    assert "picture already" in command("convert", picture, "-o", out, "--stretch").err
    np.testing.assert_array_equal(read(out), read(picture))


def test_it_resumes_without_reading_again(fused, convert, command, out, monkeypatch):
    flags = ("--ortho", "--stretch", "--tile", 64)
    expected = convert(fused, *flags)
    out.unlink()
    arguments = ("convert", fused, "-o", out, "--resume", *flags)

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(JoinedGeoTiff, "finish", stop)
        command(*arguments, status=130)
    for change in (("--resolution", 2), ("--nodata", 7), ("--bands", "4,3,2")):
        assert "Cannot resume" in command(*arguments, *change, status=2).err
    monkeypatch.delattr(Mosaic, "read")
    command(*arguments)
    np.testing.assert_array_equal(read(out), expected)
    assert "complete already" in command(*arguments).err


def test_likely_mistakes(files, command, out):
    pan, ms = files
    before = pan.read_bytes()
    cube = xr.concat([scenes.labelled(read(ms))] * 2, "time").assign_coords(time=[1, 2])
    for arguments, words in [
        ((pan, ms, "-o", out), "tiledfusion fuse"),
        ((pan, "-o", pan, "--overwrite", "--stretch"), "is one of the inputs"),
        ((pan, "-o", out, "--units", "radiance"), "radiance"),
        ((pan, "-o", out, "--window", "0,0,500,500"), "within the image"),
        ((pan, "-o", out, "--method", "brovey"), "No such option"),
        ((tf.write(cube, out.with_name("cube.zarr")), "-o", out), "2 dates"),
    ]:
        assert words in command("convert", *arguments, status=2).err
    assert pan.read_bytes() == before and not out.exists()
    assert "only a copy" in command("convert", pan, "-o", out).err
    np.testing.assert_array_equal(read(out), read(pan))


@pytest.mark.parametrize(
    ("name", "packing"),
    [("a.tif", ()), ("a.zarr", ()), ("a.zarr", ("--units", "reflectance", "--dtype", "uint16"))],
)
def test_to_a_bucket_and_back_on_a_cluster(name, packing, fused, convert, command, bucket, out):
    flags, between = ("--ortho", "--units", "radiance"), f"s3://{bucket.name}/{name}"
    expected, expected_labels = convert(fused, *flags), labels(out)
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
    with Client(**local, dashboard_address="127.0.0.1:0", set_as_default=False) as client:
        cluster = ("--scheduler", client.scheduler.address)
        command("convert", fused, "-o", between, *packing, *cluster)
        found = convert(between, *flags, *cluster)
    np.testing.assert_allclose(found, expected, atol=0.05 if packing else 0)
    assert labels(out) == expected_labels

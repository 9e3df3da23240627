"""--band-names names the bands of files that have none."""

import numpy as np
import pytest
import rasterio
from support import products, scenes

import tiledfusion as tf

NAMES = ("blue", "green", "red", "nir")
NAMED = ("--band-names", ",".join(NAMES))
QUICK = ("--method", "brovey", *scenes.KNOWN_FLAGS)


def names_in(path):
    with rasterio.open(path) as file:
        return file.descriptions


def test_the_names_reach_the_output_the_choice_of_bands_and_the_picture(files, fuse, out):
    plain = fuse(*files, *QUICK)
    assert np.array_equal(fuse(*files, *QUICK, *NAMED), plain) and names_in(out) == NAMES
    by_number = fuse(*files, *QUICK, "--stretch", "--bands", "3,2,1")
    assert np.array_equal(fuse(*files, *QUICK, *NAMED, "--stretch"), by_number)
    by_number = fuse(*files, *QUICK, "--bands", "4,3")
    assert np.array_equal(fuse(*files, *QUICK, *NAMED, "--bands", "nir,red"), by_number)


def test_the_names_overrule_the_colours_that_gdal_gives_any_bytes(tmp_path, out):
    pan, ms = ((image // 16).astype("uint8") for image in scenes.counts(64))
    files = scenes.save_pair(tmp_path, pan, ms[:3])
    tf.fuse(*files, output=out, band_names=["nir", "red", "green"], method="cubic", **scenes.KNOWN)
    with rasterio.open(out) as file:
        assert [colour.name for colour in file.colorinterp[1:]] == ["red", "green"]
        assert file.colorinterp[0].name != "red"


@pytest.mark.parametrize("name", ["convert", "mosaic"])
def test_an_image_that_needs_no_fusing_is_named(name, files, command, out):
    command(name, files[1], "-o", out, *NAMED, "--bands", "red,blue")
    assert names_in(out) == ("red", "blue")
    assert np.array_equal(scenes.read(out), scenes.read(files[1])[[2, 0]])


def test_a_calibration_saved_without_the_names_still_fits(files, command, fuse, out, tmp_path):
    saved = tmp_path / "saved.json"
    command("info", *files, *QUICK, "--save-calibration", saved)
    fuse(*files, *QUICK, *NAMED, "--calibration", saved)
    assert names_in(out) == NAMES


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--band-names", "red,green,blue"), "has 3 names, and the MS"),
        (("--band-names", "red,Red,blue,nir"), "'Red' twice"),
        (("--band-names", "3,2,1,4"), "use --bands"),
        (("--band-names", "red,,blue,nir"), "is no name"),
        (("--stretch",), "--band-names"),
        (("--bands", "red"), "--band-names"),
    ],
)
def test_wrong_or_missing_names_are_refused(files, refusal, options, message):
    assert message in refusal(*files, *options)


def test_a_product_keeps_its_own_names(tmp_path, refusal):
    products.maxar(tmp_path / "order", *scenes.counts(64))
    message = refusal(tmp_path / "order", "--band-names", "red,green,blue,nir")
    assert "names its bands already: blue, green, red, nir" in message
    assert tuple(tf.open_scene(tmp_path / "order", band_names=NAMES)[1].band.values) == NAMES

"""Ordinary inputs: nodata, values, bands and file layouts."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp
from support import scenes
from support.scenes import KNOWN, KNOWN_FLAGS, counts, flat, pair, read, save, save_pair, sharpened

import tiledfusion as tf


def with_collar(pan, ms, width=64):
    return (
        np.pad(image, [(0, 0), (w, w), (w, w)]) for image, w in ((pan, width), (ms, width // 4))
    )


@pytest.mark.parametrize("options", [(), KNOWN_FLAGS])
def test_a_collar_does_not_change_the_interior(options, tmp_path, fuse):
    pan, ms = counts(256, shifts=scenes.SHIFTS)
    plain = fuse(*save_pair(tmp_path, pan, ms), *options).astype(int)
    framed = fuse(*save_pair(tmp_path, *with_collar(pan, ms), nodata=0), *options)
    assert np.abs(framed[:, 64:-64, 64:-64] - plain)[:, 40:-40, 40:-40].max() <= 1
    assert np.count_nonzero(framed) == plain.size


def test_no_valid_sample_is_written_as_nodata(tmp_path, fuse):
    pan, ms = counts()
    pan[:, 40:60, 40:60], ms[2, 10:15, 10:15] = 1, 5
    assert fuse(*save_pair(tmp_path, pan, ms, nodata=0)).min() == 1


def test_one_file_a_band_with_the_nodata_option(tmp_path, fuse):
    pan, ms = with_collar(*counts())
    expected = fuse(*save_pair(tmp_path / "tagged", pan, ms, nodata=0))
    bands = [save(tmp_path / f"b{k}.tif", band[None], 4) for k, band in enumerate(ms)]
    assert np.array_equal(fuse(save(tmp_path / "pan.tif", pan), *bands, "--nodata", 0), expected)


def test_an_untagged_collar_gets_a_notice(tmp_path, command, out):
    files = save_pair(tmp_path, *with_collar(*counts()))
    assert "--nodata 0" in command("fuse", *files, "-o", out, "--dtype", "float32").err
    assert np.isfinite(read(out)).all()


@pytest.mark.parametrize("method", ["nlvd-robust", "nlvd", "guided", "lbf"])
def test_nan_in_one_band_stays_in_its_pixels_of_that_band(method):
    pan, ms = scenes.degrade(scenes.ground())
    ms[1, 10:12, 20] = np.nan
    expected = np.zeros((4, 128, 128), bool)
    expected[1, 40:48, 80:84] = True
    assert np.array_equal(np.isnan(sharpened(pair(pan, ms), method, **KNOWN)), expected)


@pytest.mark.parametrize("kind", ["alpha", "internal"])
def test_a_mask_is_no_band(kind, files, tmp_path, fuse):
    ms = read(files[1])[:3]
    mask = np.full((32, 32), 65535, "uint16")
    mask[:, :10] = 0
    expected = fuse(files[0], save(tmp_path / "tagged.tif", ms * (mask > 0), 4, nodata=0))
    if kind == "alpha":
        save(files[1], np.array([*ms, mask]), 4, photometric="RGB", alpha="YES")
    else:
        with rasterio.open(save(files[1], ms, 4), "r+") as file:
            file.write_mask(mask > 0)
    assert np.array_equal(fuse(*files), expected)


def test_a_scene_without_a_valid_pixel(tmp_path, refusal):
    pan, ms = flat()
    assert "No valid pixel" in refusal(*save_pair(tmp_path, 0 * pan, ms, nodata=0))


def test_a_speck_of_ground_in_a_large_empty_scene_is_found():
    pan, ms = np.zeros((1, 5632, 2304), "uint16"), np.zeros((4, 1408, 576), "uint16")
    pan[:, 1024:1152, :128], ms[:, 256:288, :32] = counts()
    fused = tf.pansharpen(*pair(pan, ms, nodata=0), "gsa")[:, 1024:1152, :128]
    assert scenes.rmse(fused, scenes.ground()) < 150


def test_integers_are_rounded_and_clipped(tmp_path, fuse):
    truth = np.full((4, 128, 128), 5.0)
    truth[:, :, 63:] = 4095
    pan, ms = (np.rint(image).astype("uint16") for image in scenes.degrade(truth))
    files = (*save_pair(tmp_path, pan, ms), "--method", "hpf", *KNOWN_FLAGS)
    floats = fuse(*files, "--dtype", "float32")
    assert floats.min() < 0
    for dtype, top in (("uint16", 65535), ("uint8", 255)):
        assert np.array_equal(fuse(*files, "--dtype", dtype), np.clip(np.rint(floats), 0, top))


def test_counts_and_reflectances_agree_with_calibration():
    pan, ms = counts(shifts=scenes.SHIFTS)
    shares = sharpened(pair(*(np.float32(image / 4095) for image in (pan, ms))))
    assert np.abs(shares * 4095 - sharpened(pair(pan, ms))).max() < 0.5


def test_chosen_bands_keep_their_own_names_gains_and_parameters(tmp_path, fuse, out):
    files = save_pair(tmp_path, *flat())
    with rasterio.open(files[1], "r+") as file:
        file.descriptions, file.units = ("blue", "green", "red", "nir"), ("a", "b", "c", "d")
        file.scales, file.offsets = (0.1, 0.2, 0.3, 0.4), (1, 2, 3, 4)
    for bands in ("3,2,1", "red,GREEN,blue"):
        fused = fuse(*files, "--bands", bands, "--sigma", "1.1,1.2,1.3,1.4")
        assert [np.unique(band).tolist() for band in fused] == [[300], [200], [100]]
        with rasterio.open(out) as file:
            assert (file.descriptions, file.units) == (("red", "green", "blue"), ("c", "b", "a"))
            assert (file.scales, file.offsets) == ((0.3, 0.2, 0.1), (3, 2, 1))
            assert [colour.name for colour in file.colorinterp] == ["red", "green", "blue"]
            calibration = tf.Calibration.from_json(file.tags()["tiledfusion"])
        assert [band.sigma for band in calibration.bands] == [1.3, 1.2, 1.1]


def test_a_bands_pixels_do_not_depend_on_the_choice_of_bands(files, fuse):
    assert np.array_equal(fuse(*files)[[3, 0]], fuse(*files, "--bands", "4,1"))


def test_the_fourth_of_four_bytes_is_no_alpha(tmp_path, fuse, out):
    files = save_pair(tmp_path, *((image // 16).astype("uint8") for image in counts()))
    assert fuse(*files).shape == (4, 128, 128)
    with rasterio.open(out) as file:
        assert ColorInterp.alpha not in file.colorinterp


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("tif", {"driver": "GTiff", "blockysize": 3, "compress": "lzw", "endianness": "big"}),
        ("tif", {"driver": "GTiff", "tiled": True, "blockxsize": 16, "interleave": "band"}),
        ("jp2", {"driver": "JP2OpenJPEG", "quality": 100, "reversible": True}),
        ("vrt", {"driver": "VRT"}),
    ],
)
def test_file_layouts(suffix, options, files, fuse):
    copies = [path.with_name(f"copy-{path.stem}.{suffix}") for path in files]
    for path, copy in zip(files, copies, strict=True):
        rasterio.shutil.copy(path, copy, **options)
    assert np.array_equal(fuse(*copies), fuse(*files))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "nodata"), [("int16", -9999), ("float32", -3.4e38), ("uint16", 65535)]
)
def test_other_nodata_values_are_kept(dtype, nodata, tmp_path, fuse, out):
    pan, ms = (image.astype(dtype) for image in counts())
    pan[:, :20], ms[:, :, :3] = nodata, nodata
    fused = fuse(*save_pair(tmp_path, pan, ms, nodata=nodata))
    with rasterio.open(out) as file:
        assert fused.dtype == dtype and file.nodata == pytest.approx(nodata)
        valid = file.read_masks() > 0
    assert valid[:, 20:, 12:].all() and valid.sum() == 4 * 108 * 116
    assert fused[valid].max() < 4096 and fused[valid].min() > -500

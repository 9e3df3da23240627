"""Lossy blocks with a mask, and the statistics of a COG."""

import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rio_cogeo import cog_validate
from support import scenes

import tiledfusion as tf
from tiledfusion.writers.formats import statistics

SMALL_BLOCKS = {"BLOCKSIZE": 64}


def picture():
    """Smooth and bright, in several parts, with a slanted collar that empties some of them."""
    y, x = np.indices((301, 403))
    pixels = np.array([150 + y // 4, 220 - x // 4, 130 + (x + y) // 8], "uint8")
    pixels[:, x + y < 290] = 0
    image = scenes.labelled(pixels, nodata=0).assign_coords(band=["red", "green", "blue"])
    return image.chunk({"y": 128, "x": 128})


@pytest.mark.parametrize("compress", ["jpeg", "webp"])
@pytest.mark.parametrize("format", ["cog", "gtiff"])
def test_lossy_blocks_get_a_mask(format, compress, out):
    image = picture()
    valid = image[0].to_numpy() > 0
    tf.write(image, out, format=format, compress=compress, creation_options=SMALL_BLOCKS)
    with rasterio.open(out) as file:
        assert (file.compression.name, file.nodata) == (compress, None)
        assert file.colorinterp == (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
        assert file.mask_flag_enums[0] == [MaskFlags.per_dataset]
        assert np.array_equal(file.dataset_mask() > 0, valid)
        assert abs(file.read().astype(int) - image.to_numpy())[:, valid].max() < 12  # no fringe
    if format == "cog":
        assert cog_validate(out, strict=True, quiet=True)[0]
        for level in range(3):
            with rasterio.open(out, overview_level=level) as file:
                overview = file.read(masked=True)
            assert overview.mask.mean() == pytest.approx(1 - valid.mean(), abs=0.03)
            assert overview.min() > 110


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.webp"])
def test_plain_picture_files_keep_the_mask(name, tmp_path):
    window = picture()[:, 100:200, 100:300]
    with rasterio.open(tf.write(window, tmp_path / name)) as file:
        assert np.array_equal(file.dataset_mask() > 0, window[0] > 0)


def test_a_jpg_has_black_gaps_for_viewers_that_ignore_its_mask(tmp_path):
    window = picture()[:, 100:200, 100:300]
    with rasterio.open(tf.write(window, tmp_path / "a.jpg")) as file:
        assert np.percentile(file.read()[:, window[0] == 0], 99) < 30


def test_lossy_blocks_take_pictures_only(out):
    with pytest.raises(tf.InputError, match="--stretch"):
        tf.write(picture().astype("uint16"), out, compress="webp")
    with pytest.raises(tf.InputError, match="3 bands"):
        tf.write(picture()[:2], out, compress="webp")
    with pytest.raises(tf.InputError, match="Zarr takes"):
        tf.write(picture(), out.with_suffix(".zarr"), compress="jpeg")


def assert_statistics_hold(path):
    with rasterio.open(path) as file:
        for index, band in enumerate(file.read(masked=True).astype(float), 1):
            stated = {key.removeprefix("STATISTICS_"): v for key, v in file.tags(index).items()}
            keys = ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV", "VALID_PERCENT")
            true = band.min(), band.max(), band.mean(), band.std(), 100 * band.count() / band.size
            assert [float(stated[key]) for key in keys] == pytest.approx(true, 1e-9)


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_a_cog_has_statistics(dtype, out):
    image = picture() if dtype == "uint8" else picture().where(picture() > 0).drop_attrs() + 1e6
    assert_statistics_hold(tf.write(image, out, format="cog", creation_options=SMALL_BLOCKS))


@pytest.mark.parametrize("parts_have_figures", [True, False])
def test_statistics_cover_the_parts_of_an_interrupted_run(parts_have_figures, out, monkeypatch):
    def fail(*_):
        raise tf.RunError("stopped")

    options = {"format": "cog", "creation_options": SMALL_BLOCKS}
    with monkeypatch.context() as patch:
        patch.setattr(statistics, "with_statistics", fail)
        if not parts_have_figures:
            patch.setattr(statistics, "to_note", lambda _: "")
        with pytest.raises(tf.RunError, match="stopped"):
            tf.write(picture(), out, **options)
    parts = sorted(out.parent.glob("*.partial/run-*/0-*.part"))
    assert len(parts) == 12
    for part in parts[::2]:
        part.unlink()
    assert_statistics_hold(tf.write(picture(), out, resume=True, **options))

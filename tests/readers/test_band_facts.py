"""What a file says of its bands: alpha, nodata, palettes and tags."""

import numpy as np
import pytest
import rasterio
import rioxarray
from support.scenes import KNOWN, KNOWN_FLAGS, counts, read, save, save_pair

import tiledfusion as tf
from tiledfusion.readers.rasters.source import open_file

AS_ALPHA = {"photometric": "RGB", "alpha": "YES"}


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(
    ("dtype", "fill", "nodata"),
    [("uint8", 0, 0), ("uint8", 255, None), ("uint16", 0, None), ("uint16", 65535, 65535)],
)
def test_a_small_area_of_infrared_is_no_alpha(dtype, fill, nodata, tiled, tmp_path):
    pixels = np.full((4, 1100, 1100), fill, dtype)
    pixels[:, 900:930, 70:100] = np.random.default_rng(0).integers(20, 250, (4, 30, 30))
    path = save(tmp_path / "ms.tif", pixels, nodata=nodata, tiled=tiled, **AS_ALPHA)
    assert np.array_equal(open_file(str(path)).to_array(), pixels)


@pytest.mark.parametrize("opaque", [1, 255, 65535])
def test_a_small_opaque_area_is_a_mask(opaque, tmp_path):
    pixels = np.full((4, 600, 600), 77, "uint16")
    pixels[3] = 0
    pixels[3, 500:530, 70:100] = opaque
    image = open_file(str(save(tmp_path / "ms.tif", pixels, **AS_ALPHA))).to_array()
    assert len(image) == 3 and np.array_equal(np.isfinite(image[0]), pixels[3] > 0)


@pytest.mark.parametrize(
    ("dtype", "fill", "tag"),
    [
        ("float32", np.finfo("float32").min, -3.40282e38),
        ("float32", np.finfo("float32").max, 3.4e38),
        ("float32", -9999.001, -9999),
        ("float64", np.finfo("float32").min, -3.402823e38),
    ],
)
def test_what_gdal_masks_is_masked(dtype, fill, tag, tmp_path):
    pan, ms = (image.astype(dtype) for image in counts())
    pan[:, :40] = ms[:, :10] = fill
    paths = save_pair(tmp_path, pan, ms, nodata=tag)
    with rasterio.open(paths[0]) as file:
        masked = file.read_masks(1) == 0
    assert masked.sum() == 40 * 128
    pairs = [tf.open_scene(*paths)]
    if abs(tag) > 1e30:
        pairs.append(map(rioxarray.open_rasterio, paths))
    for pair in pairs:
        fused = tf.pansharpen(*pair, "gsa", **KNOWN).to_numpy()
        assert np.array_equal(np.isnan(fused[0]), masked) and np.nanmax(np.abs(fused)) < 10_000


def test_a_palette_is_refused_unless_it_is_the_grey_ramp(files, refusal):
    indices = (read(files[1])[:1] // 16).astype("uint8")
    with rasterio.open(save(files[1], indices, 4), "r+") as file:
        file.write_colormap(1, {value: (value, 0, 255 - value) for value in range(256)})
    assert "gdal_translate -expand" in refusal(*files)
    with rasterio.open(files[1], "r+") as file:
        file.write_colormap(1, {value: (value,) * 3 for value in range(256)})
    assert np.array_equal(tf.open_scene(*files)[1], indices)


@pytest.mark.parametrize("options", [(), ("--format", "cog")])
def test_band_tags_follow_their_band(options, files, fuse, out):
    with rasterio.open(files[1], "r+") as file:
        file.update_tags(1, wavelength="660", STATISTICS_MEAN="5")
        file.update_tags(3, ns="IMAGERY", CENTRAL_WAVELENGTH_UM="0.48")
    fuse(*files, *KNOWN_FLAGS, "--bands", "3,1", *options)
    with rasterio.open(out) as file:
        assert [file.tags(band).get("wavelength") for band in (1, 2)] == [None, "660"]
        mean = file.tags(2).get("STATISTICS_MEAN")  # a COG has its own, and never the input's
        assert float(mean) == pytest.approx(file.read(2).mean()) if options else mean is None
        assert file.tags(1, ns="IMAGERY") == {"CENTRAL_WAVELENGTH_UM": "0.48"}

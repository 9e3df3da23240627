"""Overviews from the pixels in hand are those that decoding the parts gives."""

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
from support import scenes

import tiledfusion as tf
from tiledfusion.writers import run
from tiledfusion.writers.formats.encoding import Encoding
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff


def broadcast_if_blank(block):
    return block if block.any() else np.broadcast_to(block.flat[0], block.shape)


def write(pixels, output, **options):
    image = xr.DataArray(pixels, dims=("band", "y", "x")).rio.write_crs(scenes.CRS)
    image = image.rio.write_transform(scenes.transform()).rio.write_nodata(0).chunk(y=32, x=32)
    image = image.copy(data=image.data.map_blocks(broadcast_if_blank, meta=pixels[:0, :0, :0]))
    with dask.config.set(scheduler="sync"):
        return tf.write(image, output, format="cog", creation_options={"BLOCKSIZE": 16}, **options)


def with_gaps(shape, dtype="uint16"):
    random = np.random.default_rng(0)
    pixels = random.uniform(1, 60000, (2, *shape)).astype(dtype)
    return pixels * (random.random(pixels.shape) < 0.6)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((64, 128), "uint16"),
        ((65, 129), "uint16"),
        ((98, 67), "uint16"),
        ((1, 97), "uint16"),
        ((131, 70), "float32"),
    ],
)
@pytest.mark.parametrize("blank", [0, 96])
def test_no_part_is_decoded_and_the_file_is_the_same(shape, dtype, blank, tmp_path):
    pixels = with_gaps(shape, dtype)
    pixels[:, :blank, :blank] = 0
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(Encoding, "decode")
        in_hand = write(pixels, tmp_path / "in_hand.tif")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(JoinedGeoTiff, "_keeps_halves", False)
        decoded = write(pixels, tmp_path / "decoded.tif")
    assert in_hand.read_bytes() == decoded.read_bytes()


def test_a_run_whose_parts_have_no_halves_is_resumed(tmp_path):
    pixels, output = with_gaps((99, 131)), tmp_path / "resumed.tif"
    store = run._Store.__call__

    def stop_in_the_middle(self, block, block_id):
        if block_id[1:] == (1, 2):
            raise KeyboardInterrupt
        return store(self, block, block_id)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(JoinedGeoTiff, "_keeps_halves", False)
        patch.setattr(run._Store, "__call__", stop_in_the_middle)
        write(pixels, output)
    assert list(tmp_path.glob("*.partial/run-*/*.part"))
    resumed = write(pixels, output, resume=True)
    assert resumed.read_bytes() == write(pixels, tmp_path / "clean.tif").read_bytes()


def test_the_statistics_of_signed_integers_are_numpys(out):
    pixels = with_gaps((40, 70)).astype("int16")
    with rasterio.open(write(pixels, out)) as file:
        tags = file.tags(2)
    valid = pixels[1][pixels[1] != 0]
    found = [float(tags[f"STATISTICS_{key}"]) for key in ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV")]
    assert found == pytest.approx([valid.min(), valid.max(), valid.mean(), valid.std()], rel=1e-12)

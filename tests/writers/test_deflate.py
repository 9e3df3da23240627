"""The blocks that are encoded without GDAL, as GDAL reads them."""

import subprocess

import numpy as np
import pytest
import rasterio
from rasterio.io import MemoryFile
from support import scenes

import tiledfusion as tf
from tiledfusion.kernels.interleaving import fill_block
from tiledfusion.writers import run
from tiledfusion.writers.formats import deflate
from tiledfusion.writers.formats.encoding import Encoding


def noise(dtype, count=4, shape=(70, 101)):
    limits = np.iinfo(dtype)
    return np.random.default_rng(0).integers(limits.min, limits.max, (count, *shape), dtype, True)


@pytest.mark.parametrize("count", [1, 3, 4])
@pytest.mark.parametrize("as_differences", [False, True])
def test_a_block_is_interleaved_and_padded(count, as_differences):
    pixels, block = noise("uint16", count), np.ones((48, 80 * count), "uint16")
    fill_block(pixels, 32, 32, as_differences, block)
    expected = pixels[:, 32:, 32:].transpose(1, 2, 0)
    if as_differences:
        expected = np.diff(expected, axis=1, prepend=np.uint16(0))
    assert np.array_equal(
        block.reshape(48, 80, count), np.pad(expected, [(0, 10), (0, 11), (0, 0)])
    )


@pytest.mark.parametrize(("dtype", "count"), [("uint8", 4), ("int16", 1), ("int32", 5)])
def test_gdal_reads_a_part(dtype, count):
    pixels = noise(dtype, count)
    with MemoryFile(deflate.encoded(pixels, (32, 48), "a note")) as file, file.open() as part:
        assert part.dtypes[0] == dtype and np.array_equal(part.read(), pixels)
        assert part.tags()["TIFFTAG_IMAGEDESCRIPTION"] == "a note"


@pytest.mark.parametrize(
    "options",
    [{"ZLEVEL": 9}, {"PREDICTOR": "NO"}, {"INTERLEAVE": "BAND"}, {"NBITS": 12, "PREDICTOR": 1}],
)
def test_other_options_are_left_to_gdal(options, tmp_path, monkeypatch):
    monkeypatch.delattr(deflate, "encoded")
    pixels = noise("uint16") >> 4
    path = tf.write(scenes.labelled(pixels), tmp_path / "out.tif", creation_options=options)
    assert np.array_equal(scenes.read(path), pixels)


def test_parts_from_gdal_join_with_ours(tmp_path, monkeypatch):
    pixels, path = noise("uint16", shape=(600, 1100)), tmp_path / "out.tif"
    image = scenes.labelled(pixels).chunk(y=512, x=512)

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Encoding, "is_quickest_deflate", False)
        patch.setattr(run, "publish", stop)
        tf.write(image, path, format="cog")
    for part in tmp_path.glob("*/run-*/?-0-1.part"):
        part.unlink()
    tf.write(image, path, format="cog", resume=True)
    with rasterio.open(path) as file:
        assert np.array_equal(file.read(), pixels)
        assert float(file.tags(1)["STATISTICS_MEAN"]) == pytest.approx(pixels[0].mean())


@scenes.needs("gdal_translate")
def test_the_gdal_of_the_system_reads_it(tmp_path):
    pixels = noise("uint16", shape=(300, 700))
    path = tf.write(scenes.labelled(pixels), tmp_path / "out.tif", format="cog")
    command = ["gdal_translate", "-q", path, tmp_path / "copy.tif"]
    assert not subprocess.run(command, check=True, capture_output=True).stderr
    assert np.array_equal(scenes.read(tmp_path / "copy.tif"), pixels)

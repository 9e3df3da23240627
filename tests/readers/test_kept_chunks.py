"""What the calibration decodes of a JPEG 2000 file is not decoded again."""

import threading

import numpy as np
import pytest
import rasterio.shutil
from support import scenes

import tiledfusion as tf
from tiledfusion.readers.opening import open_image
from tiledfusion.readers.rasters import kept_chunks
from tiledfusion.readers.rasters.pixels import Piece
from tiledfusion.readers.rasters.reading_ahead import reading_ahead


@pytest.fixture
def pair(tmp_path):
    pan, ms = scenes.counts()
    paths = [tmp_path / "pan.jp2", tmp_path / "ms.jp2"]
    for plain, path in zip(scenes.save_pair(tmp_path, pan, ms), paths, strict=True):
        rasterio.shutil.copy(plain, path, driver="JP2OpenJPEG", quality=100, reversible=True)
    return tf.open_scene(*paths)


@pytest.fixture
def decoded(monkeypatch):
    paths, read_once = [], Piece.read_once

    def spy(piece, *arguments):
        paths.append(piece.path)
        read_once(piece, *arguments)

    monkeypatch.setattr(Piece, "read_once", spy)
    return paths


def test_each_file_is_decoded_once_and_then_let_go(pair, decoded):
    fused = tf.pansharpen(*pair)
    from_kept = fused.to_numpy()
    assert len(decoded) == 2
    assert np.array_equal(fused.to_numpy(), from_kept)
    assert len(decoded) == 4


def test_nothing_is_kept_beyond_the_limit(pair, decoded, monkeypatch):
    monkeypatch.setattr(kept_chunks, "MOST_BYTES", 1000)
    tf.pansharpen(*pair).compute()
    assert len(decoded) == 4


@pytest.mark.parametrize(("limit", "reads"), [(None, 2), ("2GB", 4)])
def test_a_memory_limit_lets_them_go(limit, reads, pair, decoded, tmp_path, out):
    tf.fuse(tmp_path / "pan.jp2", tmp_path / "ms.jp2", output=out, memory_limit=limit, quiet=True)
    assert len(decoded) == reads


def test_a_sample_cannot_change_what_is_kept():
    class Image:
        pass

    image, pixels = Image(), np.ones(3)
    with kept_chunks.sampling():
        kept_chunks.offer(image, "corner", pixels)
        pixels[0] = kept_chunks.take(image, "corner")[1] = 0
    assert kept_chunks.take(image, "corner").tolist() == [1, 1, 1]


def test_chunks_that_are_read_ahead_are_not_decoded_again(tmp_path, decoded, monkeypatch):
    pixels = np.arange(8 * 3000, dtype="uint16").reshape(1, 8, 3000)
    path = scenes.save(
        tmp_path / "a.jp2", pixels, driver="JP2OpenJPEG", quality=100, reversible=True
    )
    image, all_kept, offer = (
        open_image(str(path)).to_array().data,
        threading.Event(),
        kept_chunks.offer,
    )

    def spy(*arguments):
        offer(*arguments)
        if len(decoded) == 3:
            all_kept.set()

    monkeypatch.setattr(kept_chunks, "offer", spy)
    kept_chunks.release()
    with reading_ahead(image):
        with kept_chunks.sampling():
            image[:, :, 1500].compute()
        assert all_kept.wait(60)
    assert np.array_equal(image.compute(), pixels) and len(decoded) == 3

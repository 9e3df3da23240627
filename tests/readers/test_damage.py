"""Downloads that are damaged or replaced give an error, and never pixels."""

import io
import os
import shutil
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import products, scenes
from support.server import serving

import tiledfusion as tf
from tiledfusion.readers.gdal_io.archive_member import DamagedFile, MemberFile, MemberPlace
from tiledfusion.readers.opening import open_image
from tiledfusion.readers.rasters import soundness
from tiledfusion.readers.rasters.jpeg_2000 import Codestream

LOSSLESS = {"driver": "JP2OpenJPEG", "quality": 100, "reversible": True}
NOISE = np.random.default_rng(0).integers(1, 4096, (1, 256, 256), dtype="uint16")


@pytest.fixture(scope="module")
def web(tmp_path_factory):
    root = tmp_path_factory.getbasetemp()
    with serving(root) as host:
        yield lambda path: f"http://{host}/etag/{path.relative_to(root)}"


@pytest.fixture(params=["on disk", "on the web"])
def name_of(request, monkeypatch):
    monkeypatch.delenv("CPL_AWS_CREDENTIALS_FILE", raising=False)  # or GDAL would do the fetching
    return str if request.param == "on disk" else request.getfixturevalue("web")


def pixels_of(name):
    return open_image(name).to_array().to_numpy()


def zero(path, start, stop):
    content = bytearray(path.read_bytes())
    part = slice(int(start * len(content)), int(stop * len(content)))
    content[part] = bytes(part.stop - part.start)
    path.write_bytes(content)


@pytest.mark.parametrize("side", [128, 256])
@pytest.mark.parametrize("hole", [(0.5, 1), (0.999, 1), (0.2, 0.3), (0.3, 0.4)])
def test_zeros_in_jpeg_2000(tmp_path, name_of, side, hole):
    path = scenes.save(tmp_path / "a.jp2", NOISE, **LOSSLESS, blockxsize=side, blockysize=side)
    assert_array_equal(pixels_of(name_of(path)), NOISE)
    zero(path, *hole)
    with pytest.raises(tf.TiledFusionError, match=r"a\.jp2"):
        pixels_of(name_of(path))


@pytest.mark.parametrize("options", [{}, {"blockxsize": 256, "blockysize": 256}, {"codec": "J2K"}])
@pytest.mark.parametrize("lost", [2, 1000, 200_000])
def test_jpeg_2000_that_is_cut_off_is_refused_by_its_coarsest_level(tmp_path, options, lost):
    path = scenes.save(tmp_path / "a.jp2", np.tile(NOISE, (3, 3)), **LOSSLESS, **options)
    assert open_image(str(path)).pieces[0].most_reduction > 1
    os.truncate(path, path.stat().st_size - lost)
    with pytest.raises(tf.InputError, match="truncated"):
        open_image(str(path))


@pytest.mark.parametrize("options", [{}, {"codec": "J2K"}, {"precincts": "{32,32}", "plt": True}])
def test_blank_jpeg_2000_is_sound(tmp_path, options):
    blank = np.zeros((3, 512, 512), "uint8")
    assert_array_equal(pixels_of(scenes.save(tmp_path / "a.jp2", blank, **LOSSLESS, **options)), 0)


def packed_order(tmp_path, form):
    products.dimap(tmp_path / "order", NOISE, np.repeat(NOISE[:, ::4, ::4], 4, axis=0))
    if form != "stored":
        return tmp_path / shutil.make_archive(tmp_path / "order", form, tmp_path / "order")
    with zipfile.ZipFile(tmp_path / "order.zip", "w") as archive:
        for path in (tmp_path / "order").rglob("*"):
            archive.write(path, path.relative_to(tmp_path / "order"))
    return tmp_path / "order.zip"


@pytest.mark.parametrize("form", ["zip", "stored", "gztar"])
def test_an_archive_with_a_bad_checksum(tmp_path, name_of, form, monkeypatch):
    monkeypatch.setattr(soundness, "_SMALL_MEMBER", 0)
    path = packed_order(tmp_path, form)
    assert_array_equal(tf.open_scene(name_of(path))[0], NOISE)
    zero(path, 0.5, 0.5001)
    with pytest.raises(tf.TiledFusionError, match=path.name):
        tf.open_scene(name_of(path))[0].compute()


@pytest.mark.parametrize("form", ["zip", "tar"])
def test_half_a_download_that_was_packed_again(tmp_path, form):
    products.dimap(tmp_path / "order", *scenes.counts(), suffix="JP2")
    zero(next(tmp_path.rglob("*_P_*.JP2")), 0.5, 1)
    archive = shutil.make_archive(tmp_path / "order", form, tmp_path / "order")
    with pytest.raises(tf.TiledFusionError, match=r"Cannot read.*order"):
        tf.fuse(archive, output=tmp_path / "out.tif", method="brovey", quiet=True)
    assert not (tmp_path / "out.tif").exists()


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_checksum_needs_no_byte_again(method):
    content, packed = np.random.default_rng(0).bytes(2_500_000), io.BytesIO()
    with zipfile.ZipFile(packed, "w", method) as archive:
        archive.writestr("a", content)
    place = MemberPlace.in_zip(packed, "a")
    for start in reversed(range(0, len(content), 300_000)):
        member = MemberFile(packed, place)
        member.seek(start)
        assert member.read(300_000) == content[start : start + 300_000]
    packed.close()
    MemberFile(packed, place).verify()
    with pytest.raises(DamagedFile, match="checksum"):
        MemberFile(packed, replace(place, checksum=place.checksum ^ 1)).verify()


def test_an_input_that_is_replaced(tmp_path, name_of):
    path = scenes.save(tmp_path / "pan.tif", NOISE)
    os.utime(path, (0, 0))  # or both versions might have one time
    image = open_image(name_of(path)).to_array()
    assert_array_equal(image, NOISE)
    scenes.save(path, NOISE + 1)
    with pytest.raises(tf.RunError, match=r"pan\.tif has changed"):
        image.compute()


def test_files_that_gdal_fetches_itself(tmp_path, web):
    path = scenes.save(tmp_path / "a.jp2", NOISE, **LOSSLESS)
    image = open_image(f"/vsicurl/{web(path)}").to_array()
    assert_array_equal(image, NOISE)
    zero(path, 0.5, 1)
    with pytest.raises(tf.RunError, match=r"a\.jp2 has changed"):
        image.compute()
    with pytest.raises(tf.RunError, match=r"a\.jp2: its JPEG 2000 data break off"):
        pixels_of(f"/vsicurl/{web(path)}")


def test_zeros_in_a_nitf(tmp_path):
    stream = scenes.save(tmp_path / "a.j2k", NOISE, **LOSSLESS, codec="J2K").read_bytes()
    content = b"NITF02.10".ljust(354) + b"%06d001%06d%010d" % (400, 500, len(stream))
    content = content.ljust(900) + stream
    assert Codestream.of(io.BytesIO(content + b"text"), len(content) + 4).tiles_across == 1
    with pytest.raises(DamagedFile):
        Codestream.of(io.BytesIO(content[:-9] + bytes(9)), len(content))


def test_a_worker_may_have_a_copy_with_another_time(tmp_path):
    path = scenes.save(tmp_path / "pan.tif", NOISE)
    file = replace(soundness.OpenedFile.on_disk(str(path)), host="another")
    os.utime(path, (0, 0))
    file.check_unchanged()
    os.utime(path, (1, 1))
    with pytest.raises(soundness.ChangedFile):
        file.check_unchanged()

"""Vendors' deliveries, whole and damaged."""

import shutil
import zipfile

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from support import products, scenes
from support.scenes import DATA, counts, read

import tiledfusion as tf
from tiledfusion.readers.rasters.pixels import Piece

RGBN = ["red", "green", "blue", "nir"]


def assert_holds(paths, pan, ms, names=RGBN, **options):
    images = tf.open_scene(*paths, **options)
    assert np.array_equal(images[0], pan) and np.array_equal(images[1], ms)
    assert images[1].band.values.tolist() == names
    assert [image.rio.nodata for image in images] == [0, 0]
    return images


@pytest.fixture
def bundle(tmp_path):
    return products.dimap(tmp_path / "a & é, b", *counts(), split=2)


@pytest.mark.slow
@pytest.mark.parametrize("split", [1, 3])
@pytest.mark.parametrize("suffix", ["TIF", "JP2"])
def test_sensor_level(suffix, split, tmp_path, files, fuse, out):
    expected = fuse(*files, "--nodata", 0)
    *_, ms = products.dimap(tmp_path / "order", *counts(), split=split, suffix=suffix)
    assert np.array_equal(fuse(tmp_path / "order"), expected)
    with rasterio.open(out) as file:
        assert file.crs is None and file.nodata == 0 and list(file.descriptions) == RGBN
        assert (file.rpcs.line_off, file.rpcs.line_num_coeff) == (200, scenes.rpcs().line_num_coeff)
        assert [colour.name for colour in file.colorinterp] == [*RGBN[:3], "undefined"]
        assert file.scales == pytest.approx([1 / 11, 1 / 10, 1 / 9, 1 / 16])
    with rasterio.open(ms) as by_gdal:
        assert np.array_equal(by_gdal.read(), counts()[1])


def test_ortho_level(tmp_path, fuse, out):
    pan, ms = counts(shifts=(1.5, 0.5))
    expected = fuse(*scenes.save_pair(tmp_path, pan[:, :127], ms, corner=(1.5, 0.5), nodata=0))
    products.dimap(tmp_path / "order", pan[:, :127], ms, ms_corner=(1.5, 0.5), split=2)
    assert np.array_equal(fuse(tmp_path / "order"), expected)
    with rasterio.open(out) as file:
        assert (file.crs, file.transform) == (scenes.CRS, scenes.transform())


@pytest.mark.slow
@pytest.mark.parametrize(
    "way", ["folder", "parent", "volume", "dims", "zip", "gztar", "lower case"]
)
def test_ways_to_name_a_product(way, bundle, tmp_path):
    volume, pan, ms = bundle
    paths = {"parent": [tmp_path], "volume": [volume], "dims": [ms, pan]}.get(way, [volume.parent])
    if way in ("zip", "gztar"):
        paths = [shutil.make_archive(tmp_path / "my order", way, tmp_path, volume.parent.name)]
    if way == "lower case":
        for path in sorted(volume.parent.rglob("*"), reverse=True):
            path.rename(path.with_name(path.name.lower()))
    assert_holds(paths, *counts())


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_encodings_and_line_ends(encoding, bundle):
    for path in bundle[0].parent.rglob("*.XML"):
        text = path.read_text("utf-8").replace("\n", "\r\n")
        path.write_bytes(text.encode(encoding))
    assert_holds(bundle[:1], *counts())


def test_a_mosaic_that_lacks_its_first_tile(bundle):
    volume, pan, _ = bundle
    text = pan.read_text("utf-8")
    start = text.index('<Data_File tile_R="1" tile_C="1"')
    pan.write_text(text[:start] + text[start:].partition("</Data_File>")[2], "utf-8")
    expected, ms = counts()
    expected[:, :67, :67] = 0
    assert_holds([volume], expected, ms)


def test_neo(tmp_path, fuse, out):
    pan, ms = counts()
    ms = np.concatenate([ms, ms[:2] + 7])
    products.dimap(tmp_path / "order", pan, ms, "VOL_PNEO.XML", mission="PNEO", split=2)
    assert_holds([tmp_path / "order"], pan, ms, [*RGBN, "rededge", "deepblue"])
    assert len(fuse(tmp_path / "order")) == 6
    with rasterio.open(out) as file:
        assert file.rpcs.line_off == 200


def test_spot(tmp_path):
    listing = products.spot(tmp_path, *counts())
    for path in (listing, tmp_path):
        assert_holds([path], *counts())


@pytest.mark.parametrize(("write", "value"), [(products.dimap, 4095), (products.landsat, 65535)])
def test_saturation_is_the_products_own(write, value, tmp_path):
    write(tmp_path, *counts(ratio=4 if write is products.dimap else 2))
    pan, ms = tf.open_scene(tmp_path)
    found = tf.calibrate(pan, ms.isel(band=[2, 0]))
    assert [found.saturation, *(band.saturation for band in found.bands)] == [value] * 3
    for gain in (1e-4, 100.0):
        assert tf.calibrate(pan, ms * gain).bands[0].saturation is None


def test_maxar(tmp_path, files, fuse):
    folder = products.maxar(tmp_path / "order", *counts())
    for paths in ([folder], sorted(folder.rglob("*.TIL"))):
        _, ms = assert_holds(paths, *counts(), ["blue", "green", "red", "nir"])
        assert ms.scale.values == pytest.approx([0.2] * 4) and (ms.mtf == 0.23).all()
    assert np.array_equal(fuse(folder), fuse(*files, "--nodata", 0))


def test_landsat(tmp_path, fuse):
    pan, ms = counts(127, ratio=2, shifts=(-0.5, -0.5), sigma=1)
    metadata = products.landsat(tmp_path / "scene", pan, ms)
    for path in (
        metadata,
        metadata.parent,
        shutil.make_archive(tmp_path / "s", "tar", metadata.parent),
    ):
        _, bands = assert_holds([path], pan, ms, ["blue", "green", "red", "nir"])
        assert bands.scale.values == pytest.approx([0.02, 0.03, 0.04, 0.05])
    assert scenes.rmse(fuse(metadata), scenes.ground(127)) < 35
    metadata.write_bytes(b"")
    with pytest.raises(tf.InputError, match="names no band file"):
        tf.open_scene(metadata.parent)


def test_an_order_with_several_acquisitions(tmp_path, refusal):
    (pan, ms), order = counts(), tmp_path / "stereo"
    for number, time in enumerate(["202403011045123", "202403011045397"]):
        products.dimap_image(order / f"IMG_P_00{1 + number}", "P", pan + number, time=time)
        products.dimap_image(order / f"IMG_MS_00{4 - number}", "MS", ms + number, time=time)
    message = refusal(order)
    assert "1045123" in message and "1045397" in message and "--acquisition" in message
    assert_holds([order], pan, ms, acquisition=1)
    assert_holds([order], pan + 1, ms + 1, acquisition="1045397")


def test_a_sharpened_product(tmp_path, refusal):
    products.dimap_image(tmp_path / "order" / "IMG_PMS_001", "PMS", counts()[1])
    assert "already sharpened" in refusal(tmp_path / "order")


@pytest.mark.parametrize("damage", ["missing", "truncated"])
def test_a_damaged_tile_is_named(damage, bundle, refusal):
    tile = next(bundle[1].parent.glob("*R2C1.TIF"))
    tile.unlink() if damage == "missing" else tile.write_bytes(tile.read_bytes()[:3000])
    message = refusal(bundle[0].parent)
    assert tile.name in message and damage in message


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("<Dimap_Document>", '<!DOCTYPE d [<!ENTITY a "aa">]><Dimap_Document>&a;', "entities"),
        ('href="IMG_', 'href="../../IMG_', "outside the product"),
        ('href="IMG_', 'href="/tmp/IMG_', "outside the product"),
        ('href="RPC_', 'href="https://example.invalid/RPC_', "outside the product"),
        ("</Dimap_Document>", "", "not well-formed"),
        ("<NROWS>128", "<NROWS>many", "NROWS is 'many'"),
        ("<NCOLS>128", "<NCOLS>20000000000", "not what the metadata describes"),
        ("<NBANDS>", " " * (17 << 20) + "<NBANDS>", "limit for metadata is 16 MiB"),
    ],
    ids=lambda value: value.strip()[:20],
)
def test_xml_is_not_trusted(old, new, cause, bundle, refusal):
    bundle[1].write_text(bundle[1].read_text("utf-8").replace(old, new), "utf-8")
    assert cause in refusal(bundle[0])


def test_a_tile_may_not_be_a_vrt(bundle, files, refusal):
    tile = next(bundle[1].parent.glob("*R1C1.TIF"))
    rasterio.shutil.copy(files[0], files[0].with_suffix(".vrt"), driver="VRT")
    shutil.copy(files[0].with_suffix(".vrt"), tile)
    assert tile.name in refusal(bundle[0])


def test_a_zip_that_is_cut_short(bundle, tmp_path, refusal):
    with zipfile.ZipFile(tmp_path / "order.zip", "w") as archive:
        archive.write(bundle[0], bundle[0].name)
    (tmp_path / "cut.zip").write_bytes((tmp_path / "order.zip").read_bytes()[:200])
    assert "cut.zip" in refusal(tmp_path / "cut.zip")


@pytest.mark.slow
def test_each_jpeg_2000_block_is_decoded_once_calibration_included(tmp_path, monkeypatch, out):
    options = {"driver": "JP2OpenJPEG", "blockxsize": 256, "blockysize": 256}
    pan, ms = (np.tile(image, (1, 3, 3)) for image in counts(448))
    images = tf.open_scene(
        scenes.save(tmp_path / "p.jp2", pan, **options),
        scenes.save(tmp_path / "m.jp2", ms, 4, **options),
    )
    areas, read_once = [], Piece.read_once

    def spy(self, window, out, to_nan):
        assert window[0].start % 256 == window[1].start % 256 == 0
        areas.append(out.size)
        read_once(self, window, out, to_nan)

    monkeypatch.setattr(Piece, "read_once", spy)
    tf.write(tf.pansharpen(*images, "lbf", tile=128), out)
    assert sum(areas) == pan.size + ms.size


@scenes.needs_data
def test_the_giza_bundle_equals_its_geotiffs(fuse, out):
    expected = fuse(DATA / "giza/pan.tif", DATA / "giza/ms.tif", "--nodata", 0)
    assert np.array_equal(fuse(DATA / "giza-bundle"), expected)
    with (
        rasterio.open(out) as file,
        rasterio.open(next(DATA.glob("giza-bundle/*_P_*/DIM*"))) as pan,
    ):
        assert file.crs is None
        for key, value in pan.rpcs.to_dict().items():
            assert key.startswith("err") or getattr(file.rpcs, key) == pytest.approx(value)


@scenes.needs_data
def test_real_landsat_bands(fuse):
    paths = [DATA / f"landsat8/B{band}.tif" for band in (8, 4, 3, 2)]
    fused = fuse(*paths).astype(float)
    means = [read(path).mean() for path in paths[1:]]
    assert fused.mean(axis=(1, 2)) == pytest.approx(means, rel=0.005)
    pan_detail = np.diff(read(paths[0]) * 1.0).ravel()
    smooth = fuse(*paths, "--method", "cubic").astype(float)
    sharp, soft = (np.corrcoef(np.diff(x[0]).ravel(), pan_detail)[0, 1] for x in (fused, smooth))
    assert sharp > soft + 0.15

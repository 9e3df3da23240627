"""Metadata files as people save and edit them."""

import re

import pytest
from support import products
from support.scenes import counts

import tiledfusion as tf

pytestmark = pytest.mark.filterwarnings("error::tiledfusion.TiledFusionWarning")
WRITERS = {
    "sensor": lambda folder: products.dimap(folder, *counts(), split=2),
    "ortho": lambda folder: products.dimap(folder, *counts(), ms_corner=(1, 1)),
    "maxar": lambda folder: products.maxar(folder, *counts()),
    "landsat": lambda folder: products.landsat(folder, *counts(ratio=2)),
}
SAVES = {
    "UTF-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "two marks": lambda text: f"\ufeff{text}".encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 LE without a mark": lambda text: text.encode("utf-16-le"),
    "UTF-16 BE without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old Mac": lambda text: text.replace("\n", "\r").encode("mac-roman"),
    "lower case": lambda text: text.lower().encode(),
    "upper case": lambda text: text.upper().encode(),
    "blank lines": lambda text: f"\n{text}".replace("\n", " \n\n").encode(),
    "no-break spaces": lambda text: text.replace(" = ", "\xa0=\xa0").encode(),
    "single quotes": lambda text: text.replace('"', "'").encode(),
    "no final line end": lambda text: text.rstrip().encode(),
}


def assert_unchanged(folder, expected, case=""):
    for image, original in zip(tf.open_scene(folder), expected, strict=True):
        assert image.identical(original), case


@pytest.mark.slow
@pytest.mark.parametrize("family", WRITERS)
def test_ways_to_save_a_file(family, tmp_path):
    WRITERS[family](tmp_path)
    expected = [image.load() for image in tf.open_scene(tmp_path)]
    paths = [path for path in tmp_path.rglob("*.*") if path.suffix != ".TIF"]
    texts = {path: path.read_text("utf-8") for path in paths}
    for name, save in SAVES.items():
        for path, text in texts.items():
            path.write_bytes(save(text))
        assert_unchanged(tmp_path, expected, name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "pattern", "old", "new"),
    [
        ("sensor", "DIM_*", "<NROWS>", "<!-- checked --><Remark>é</Remark><NROWS>"),
        ("sensor", "DIM_*", r' tile_[RC]="\d"', ""),
        ("sensor", "DIM_*", "<Tile_Set>.*</Tile_Set>", ""),
        ("sensor", "DIM_*", "<Geoposition>.*</Geoposition>", ""),
        ("maxar", "*.IMD", "numRows", '# numRows = 3\nremark = "é (1";\nnumRows'),
        ("maxar", "*.IMD", ";", ""),
        ("landsat", "*MTL.txt", r"FILE_NAME_BAND_[38] = \S+", ""),
        ("landsat", "*MTL.txt", r"SPACECRAFT_ID = \S+", "REMARK = none"),
        ("landsat", "*MTL.txt", r"\nEND\Z", ""),
    ],
)
def test_harmless_edits(family, pattern, old, new, tmp_path):
    WRITERS[family](tmp_path)
    expected = tf.open_scene(tmp_path)
    products.edit(tmp_path, pattern, old, new)
    assert_unchanged(tmp_path, expected)


@pytest.mark.parametrize(
    ("family", "pattern", "old", "new", "cause"),
    [
        ("ortho", "DIM_*_P_*", "<XDIM>0.5", "<XDIM>0,5", "XDIM is '0,5'"),
        ("ortho", "DIM_*_MS_*", "<ULXMAP>.*</ULXMAP>", "", "ULXMAP is missing"),
        ("ortho", "DIM_*_MS_*", "Raster_Data>", "Raster>", "lacks Raster_Data"),
        ("ortho", "DIM_*_MS_*", ".+", "", "is empty"),
        ("sensor", "DIM_*", 'tile_R="2"', 'tile_R="1"', "two files have tile_R 1"),
        ("maxar", "*.IMD", r"0\.01", "0,01", "absCalFactor is '0,01'"),
        ("maxar", "*-M1*.IMD", "END_GROUP = BAND_G.*", "", "cut short: it describes 2 bands"),
        ("maxar", "*.TIL", "BEGIN_GROUP = TILE_2.*", "", "cut short at tile 1"),
        ("maxar", "*.RPB", r"lineNumCoef = \(.*?,", "lineNumCoef = (", "lineNumCoef has 19"),
        ("landsat", "*MTL.txt", "-60.5", "-60,5", "RADIANCE_ADD_BAND_8 is '-60,5'"),
    ],
)
def test_edits_that_are_refused(family, pattern, old, new, cause, tmp_path):
    WRITERS[family](tmp_path)
    products.edit(tmp_path, pattern, old, new)
    with pytest.raises(tf.InputError, match=re.escape(cause)):
        tf.open_scene(tmp_path)


@pytest.mark.parametrize(
    ("family", "pattern", "old", "cause"),
    [
        ("ortho", "DIM_*", "<Projected_CRS>.*</Projected_CRS>", "PROJECTED_CRS_CODE"),
        ("ortho", "DIM_*_MS_*", "<GAIN>9.0</GAIN>", "GAIN for band B0"),
        ("ortho", "DIM_*_P_*", "<BIAS>0</BIAS>", "BIAS for band P"),
        ("maxar", "*-P1*.IMD", "absCalFactor = 0.01;", "absCalFactor for BAND_P"),
        ("maxar", "*-M1*.IMD", 'GE01".*', "cut short"),
        ("landsat", "*MTL.txt", r"RADIANCE_ADD_BAND_3 = \S+", "lacks RADIANCE_ADD_BAND_3"),
    ],
)
def test_deletions_that_get_a_notice(family, pattern, old, cause, tmp_path):
    WRITERS[family](tmp_path)
    products.edit(tmp_path, pattern, old, "")
    with pytest.warns(tf.TiledFusionWarning, match=cause):
        tf.open_scene(tmp_path)

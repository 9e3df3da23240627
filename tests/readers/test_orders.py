"""Finding and pairing the images of an order."""

import json
import re
import shutil

import numpy as np
import pytest
from support import products, scenes
from support.products import edit, tag, tags
from support.scenes import counts

import tiledfusion as tf
from tiledfusion.readers.opening import list_acquisitions

pytestmark = pytest.mark.filterwarnings("error::tiledfusion.TiledFusionWarning")
BGRN = ["blue", "green", "red", "nir"]


def assert_holds(path, pan, ms, **options):
    images = tf.open_scene(path, **options)
    assert np.array_equal(images[0], pan) and np.array_equal(images[1], ms)
    return images[1]


@pytest.fixture
def strip(tmp_path):
    """Each part's pan has the time of the previous part's MS. Part n has n added to its counts."""
    pan, ms = counts()
    for n in (1, 2, 3):
        times = (f"10000{n}", f"10000{n + 1}")
        products.maxar(tmp_path / "strip", pan + n, ms + n, f"P00{n}", times)
    return tmp_path / "strip"


@pytest.mark.parametrize("prefix", ["", "WV02_20181001_"])
def test_parts_a_second_apart(prefix, strip):
    for path in [*strip.rglob("*.IMD"), *strip.rglob("*.TIL")]:
        path.rename(path.with_name(prefix + path.name))
    for part in (1, 2, 3):
        assert_holds(strip, *(image + part for image in counts()), acquisition=part)


def test_a_pan_never_takes_the_ms_of_another_part(strip):
    shutil.rmtree(next(strip.glob("*P002_MUL")))
    listed = [(item.title[-4:], bool(item.problem)) for item in list_acquisitions(strip)]
    assert listed == [("P001", False), ("P003", False), ("P002", True)]
    for folder in [*strip.glob("*P001_PAN"), *strip.glob("*P003*")]:
        shutil.rmtree(folder)
    with pytest.raises(tf.InputError, match="of its time and part"):
        tf.open_scene(strip)
    with pytest.warns(tf.TiledFusionWarning, match="not of one acquisition and part"):
        tf.open_scene(*strip.rglob("*.IMD"))


def test_two_jobs_of_one_acquisition_stay_apart(tmp_path):
    pan, ms = counts()
    products.dimap(tmp_path / "a", pan, ms)
    products.dimap(tmp_path / "b", pan + 1, ms + 1)
    shutil.rmtree(tmp_path / "a" / "IMG_MS_002")
    with pytest.warns(tf.TiledFusionWarning, match="left out.*has no MS"):
        assert_holds(tmp_path, pan + 1, ms + 1)


@pytest.mark.parametrize("size", ["numRows = 24;\nnumColumns = 24;", "numRows = 8;", ""])
def test_the_tiles_extent_overrules_a_smaller_imd(size, tmp_path):
    edit(products.maxar(tmp_path, *counts()), "*.IMD", r"numRows.*numColumns = \d+;", size)
    assert_holds(tmp_path, *counts())


@pytest.mark.parametrize("split", [1, 2])
def test_the_tiles_extent_overrules_a_smaller_dim(split, tmp_path):
    products.dimap(tmp_path, *counts(), split=split)
    edit(tmp_path, "DIM_*", r"<NROWS>\d+", "<NROWS>24")
    with pytest.warns(tf.TiledFusionWarning, match="NROWS 24"):
        assert_holds(tmp_path, *counts())


def as_xml(text):
    """An IMD, TIL or RPB file's text as Maxar's XML file has it."""
    text = re.sub(r"(TILE|IMAGE)_\d", r"\1", text.upper().replace("END;", ""))
    text = re.sub(
        r"(\w+) = \((.*?)\);",
        lambda match: tag(f"{match[1]}List", tag(match[1], match[2].replace(",", " "))),
        text,
        flags=re.S,
    )
    text = re.sub(r"END_GROUP = (\w+)", r"</\1>", re.sub(r"BEGIN_GROUP = (\w+)", r"<\1>", text))
    return re.sub(r'(\w+) = "?(.*?)"?;', r"<\1>\2</\1>", text)


def test_maxar_from_its_xml_files_alone(tmp_path):
    expected = tf.open_scene(products.maxar(tmp_path, *counts()))
    for description in list(tmp_path.rglob("*.IMD")):
        texts = {name: description.with_suffix(f".{name}") for name in ("IMD", "TIL", "RPB")}
        sections = tags(**{name: as_xml(path.read_text()) for name, path in texts.items()})
        description.with_suffix(".XML").write_text(tag("isd", sections))
        assert len(list_acquisitions(tmp_path)) == 1
        for path in texts.values():
            path.unlink()
    for paths in ([tmp_path], tmp_path.rglob("*.XML")):
        assert all(map(lambda a, b: a.identical(b), tf.open_scene(*paths), expected))
    edit(tmp_path, "*.XML", "BAND_", "OTHER_")
    with pytest.raises(tf.InputError, match=r"\.IMD file is needed"):
        tf.open_scene(tmp_path)


@pytest.mark.parametrize("with_mtl", [True, False])
def test_landsat_level_2_alone(with_mtl, tmp_path, refusal):
    products.landsat_level_2(tmp_path / "scene", counts(ratio=2)[1])
    if not with_mtl:
        next(tmp_path.rglob("*MTL.txt")).unlink()
    assert "Level 2, which has no pan. Get the Level 1" in refusal(tmp_path / "scene")


@pytest.mark.parametrize("prefix", [None, "LS09000000MS00_B0"])
@pytest.mark.parametrize("folder", [".", "vendor_metadata"])
def test_a_repacked_landsat_scene(folder, prefix, tmp_path):
    metadata = products.landsat(tmp_path, *counts(ratio=2))
    (tmp_path / folder).mkdir(exist_ok=True)
    metadata = metadata.rename(tmp_path / folder / metadata.name)
    for path in list(tmp_path.glob("*.TIF")) if prefix else []:
        path.rename(path.with_name(prefix + path.name[-5:]))
    for path in (tmp_path, metadata):
        ms = assert_holds(path, *counts(ratio=2))
        assert list(ms.band) == BGRN and list(ms.scale) == [0.02, 0.03, 0.04, 0.05]


def test_an_mtl_file_does_not_scale_another_scenes_bands(tmp_path):
    products.landsat(tmp_path, *counts(ratio=2))
    for path in list(tmp_path.glob("*.TIF")):
        path.rename(path.with_name(path.name.replace("199030", "200031")))
    with pytest.warns(tf.TiledFusionWarning, match="199030.* is left out"):
        assert "scale" not in tf.open_scene(tmp_path)[1].coords


@pytest.mark.parametrize("suffix", [".xml", ".json"])
def test_the_mtl_files_twins(suffix, tmp_path):
    metadata = products.landsat(tmp_path, *counts(ratio=2))
    fields = dict(re.findall(r'  (\w+) = "?([^"\n]*)', metadata.read_text()))
    text = tag("FILE", tags(**fields)) if suffix == ".xml" else json.dumps({"FILE": fields})
    metadata.with_suffix(suffix).write_text(text)
    assert len(list_acquisitions(tmp_path)) == 1
    metadata.unlink()
    for path in (tmp_path, metadata.with_suffix(suffix)):
        assert list(tf.open_scene(path)[1].scale) == [0.02, 0.03, 0.04, 0.05]


def test_landsat_7_is_known_by_its_name_or_its_8_bits(tmp_path):
    for band in range(1, 9):
        size, ratio = (16, 1) if band == 8 else (8, 2)
        scenes.save(tmp_path / f"LS07000_B0{band}.TIF", np.ones((1, size, size), "uint8"), ratio)
    assert list(tf.open_scene(tmp_path)[1].band) == [*BGRN, "swir1", "swir2"]
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_name(path.name[-7:]))
    with pytest.warns(tf.TiledFusionWarning, match="taken to be Landsat 7"):
        assert list(tf.open_scene(tmp_path)[1].band) == [*BGRN, "swir1", "swir2"]


def test_bad_scenes_do_not_hide_a_good_one(tmp_path):
    pan, ms = counts(ratio=2)
    products.landsat(tmp_path / "good", pan, ms)
    products.landsat_level_2(tmp_path / "a", ms)
    products.dimap(tmp_path / "b", *counts())[2].write_text("<Dimap")
    next(products.maxar(tmp_path / "c", *counts()).rglob("*-P1*.IMD")).write_text("")
    problems = [item.problem for item in list_acquisitions(tmp_path)]
    assert len(problems) == 4 and not problems[0]
    for cause in ("Level 2", "not well-formed", "no BAND_ group"):
        assert sum(cause in problem for problem in problems) == 1
    assert_holds(tmp_path, pan, ms, acquisition="L1TP")
    with pytest.warns(tf.TiledFusionWarning, match="is left out") as notices:
        assert_holds(tmp_path, pan, ms)
    assert len(notices) == 3
    with pytest.raises(tf.InputError, match="Level 2"):
        tf.open_scene(tmp_path, acquisition="L2SP")


def test_a_volume_that_lacks_a_dim_file(tmp_path):
    volume, _, ms = products.dimap(tmp_path, *counts())
    ms.unlink()
    with pytest.raises(tf.InputError, match=f"{ms.name} is missing"):
        tf.open_scene(volume)


def test_archives_in_a_folder_or_an_archive_are_named(tmp_path, refusal):
    products.dimap(tmp_path / "scene", *counts())
    shutil.make_archive(tmp_path / "outer" / "bundle", "zip", tmp_path / "scene")
    order = shutil.make_archive(tmp_path / "order", "zip", tmp_path / "outer")
    assert "1 archive (bundle.zip). Give" in refusal(tmp_path / "outer")
    assert "1 archive (bundle.zip). Unpack" in refusal(order)

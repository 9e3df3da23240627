"""Products that were renamed, and files that only look like another vendor's."""

import shutil

import pytest
from affine import Affine
from support import acquisitions, products, scenes
from support.scenes import counts

import tiledfusion as tf
from tiledfusion.readers.opening import list_acquisitions
from tiledfusion.scene.raster import Raster


@pytest.mark.parametrize(
    ("prefix", "pixel", "last"),
    [("T29RKH_20200219T112111_", 1, "07"), ("", 1, "8A"), ("", 10, "07")],
)
def test_sentinel_2_is_not_taken_for_landsat(tmp_path, prefix, pixel, last):
    pan, ms = counts(ratio=2)
    for band, pixels in zip(("08", "05", "06", last), (*pan, *ms), strict=False):
        size = pixel if band == "08" else 2 * pixel
        transform = Affine(size, 0, 500000, 0, -size, 4000000)
        scenes.save(tmp_path / f"{prefix}B{band}.tif", pixels[None], transform=transform)
    with pytest.raises(tf.InputError, match="Sentinel-2, which has no pan"):
        tf.open_scene(tmp_path)


@pytest.mark.parametrize(
    ("prefix", "is_its_own"),
    [
        ("LC09", True),
        ("LC09_199030_20240301", True),
        ("LC08", False),
        ("LC09_199030_20240317", False),
    ],
)
def test_renamed_landsat_bands_keep_their_own_mtl_file(tmp_path, prefix, is_its_own):
    for file in list(acquisitions.landsat(tmp_path).glob("*.TIF")):
        file.rename(tmp_path / f"{prefix}_{file.name.rpartition('_')[2]}")
    found = list_acquisitions(tmp_path)
    assert len(found) == (1 if is_its_own else 2)
    assert found[0].open()[1].bands[0].scale == (0.02 if is_its_own else 1)


def test_gap_masks_are_no_acquisition(tmp_path):
    (acquisitions.landsat(tmp_path) / "gap_mask").mkdir()
    for file in list(tmp_path.glob("*.TIF")):
        shutil.copy(file, tmp_path / "gap_mask" / file.name.replace("_B", "_GM_B"))
    assert [item.problem for item in list_acquisitions(tmp_path)] == [""]


def test_perusat_at_sensor_level(tmp_path):
    expected = tf.open_scene(acquisitions.dimap(tmp_path))
    for old, new in [
        (r"^.*<Global_RFM>(.*)</Global_RFM>.*", r"<Rpc_Document>\1</Rpc_Document>"),
        ("RFM_Validity", "Validity"),
        ("LINE_", "ROW_"),
        ("SAMP_", "COL_"),
        ("LONG_", "LON_"),
    ]:
        products.edit(tmp_path, "RPC_*", old, new)
    products.edit(tmp_path, "DIM_*", "<BAND_ID>P<", "<BAND_ID>PAN<")
    products.edit(tmp_path, "DIM_*_P_*", "<Band_Display_Order>.*</Band_Display_Order>", "")
    pan, ms = tf.open_scene(tmp_path)
    assert pan.scale.item() == 1 / products.GAINS["P"]
    assert [Raster.of(image, "image").grid.rpcs for image in (pan, ms)] == [
        Raster.of(image, "image").grid.rpcs for image in expected
    ]

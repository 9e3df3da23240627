"""What a user sees in a notebook's cell."""

from xml.etree import ElementTree

import pytest
from support import scenes

import tiledfusion as tf
from tiledfusion.fusion import waiting


def test_a_notice_points_at_the_users_line():
    pan, ms = scenes.pair(*scenes.counts())
    flat = [(image * 0 + 100).expand_dims(time=[0, 1]) for image in (pan, ms)]
    for images in flat, [image[0] for image in flat]:
        with pytest.warns(tf.TiledFusionWarning, match="Too little texture") as notices:
            tf.calibrate(*images)
        ours = [notice for notice in notices if notice.category is tf.TiledFusionWarning]
        assert {notice.filename for notice in ours} == {__file__}


def test_a_calibration_shows_as_its_table_with_names_as_text():
    pan, ms = scenes.pair(*scenes.counts())
    calibration = tf.calibrate(pan, ms.assign_coords(band=["<b>", *"gbn"]), **scenes.KNOWN)
    cell = ElementTree.fromstring(calibration._repr_html_())
    assert cell.text == str(calibration) and "<b>" in cell.text and len(cell) == 0


@pytest.mark.parametrize(
    ("patience", "options", "is_shown"),
    [(0, {}, True), (0, {"progress": False}, False), (3600, {}, False)],
)
def test_a_long_calibration_shows_progress(patience, options, is_shown, monkeypatch, capsys):
    monkeypatch.setattr(waiting, "PATIENCE", patience)
    images = scenes.pair(*scenes.counts())
    tf.pansharpen(*images, "cubic", **scenes.KNOWN, **options)
    assert ("Measuring shift and blur" in capsys.readouterr().err) == is_shown
    cubes = [image.expand_dims(time=[0, 1]) for image in images]
    tf.pansharpen(*cubes, "cubic", **scenes.KNOWN, **options)
    assert ("2/2 dates" in capsys.readouterr().err) == is_shown

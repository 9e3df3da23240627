"""A picture's stretch is shown, recorded, kept on resuming, and given to another scene."""

import json

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from support import scenes

import tiledfusion as tf
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff

OPTIONS = {"method": "cubic", "stretch": True, "bands": "1,2,3", **scenes.KNOWN}
FLAGS = ["--method", "cubic", "--stretch", "--bands", "1,2,3", *scenes.KNOWN_FLAGS]
LEFT = np.s_[:, :, :40]


@pytest.fixture
def pairs(tmp_path):
    """Two scenes that agree on their left, but whose right differs in brightness."""
    pan, ms = scenes.counts()
    brighter = ms.copy()
    brighter[:, :, 16:] *= 3
    return [
        scenes.save_pair(tmp_path / name, pan, bands)
        for name, bands in (("first", ms), ("second", brighter))
    ]


def recorded(path):
    with rasterio.open(path) as file:
        return json.loads(file.tags()["tiledfusion"])["curve"]


@pytest.mark.parametrize("suffix", ["tif", "png", "zarr"])
@pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")
def test_an_earlier_picture_gives_the_same_bytes(suffix, pairs, tmp_path):
    def picture(pair, name, **options):
        return tf.fuse(*pair, output=tmp_path / name, **OPTIONS, **options)

    first, earlier = picture(pairs[0], "a.tif"), picture(pairs[0], f"earlier.{suffix}")
    own, alike = picture(pairs[1], "b.tif"), picture(pairs[1], "c.tif", limits=earlier)
    assert not np.array_equal(scenes.read(own)[LEFT], scenes.read(first)[LEFT])
    assert_array_equal(scenes.read(alike)[LEFT], scenes.read(first)[LEFT])
    assert recorded(alike) == recorded(first)
    fused = tf.pansharpen(*tf.open_scene(*pairs[1]), "cubic", **scenes.KNOWN)
    assert_array_equal(tf.stretch(fused, [1, 2, 3], limits=earlier), scenes.read(alike))


def test_info_and_fuse_show_what_is_recorded(pairs, command, out):
    said = command("fuse", *pairs[0], *FLAGS, "-o", out).err
    curve = recorded(out)
    assert curve["format"] == 1
    assert "stretch: black and white at {:.6g},{:.6g}:".format(*curve["limits"][0]) in said
    assert json.loads(command("info", *pairs[0], *FLAGS, "--json").out)["output"]["curve"] == curve


def test_a_batch_gives_all_scenes_the_limits(pairs, command, tmp_path):
    listed, folder = tmp_path / "scenes.txt", tmp_path / "pictures"
    listed.write_text("\n".join(" ".join(map(str, pair)) for pair in pairs))
    command("batch", listed, *FLAGS, "--limits", "-5,2000:0,2100:10,2200", "-o", folder)
    first, second = sorted(folder.glob("*.tif"))
    assert recorded(first)["limits"] == [[-5, 2000], [0, 2100], [10, 2200]]
    assert_array_equal(scenes.read(first)[LEFT], scenes.read(second)[LEFT])


def test_a_resumed_picture_keeps_its_curve(pairs, out, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    whole = tf.fuse(*pairs[0], output=out.with_name("whole.tif"), **OPTIONS)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(JoinedGeoTiff, "finish", stop)
        tf.fuse(*pairs[0], output=out, **OPTIONS)
    monkeypatch.delattr("tiledfusion.jobs.steps.run.surveyed_curve")
    tf.fuse(*pairs[0], output=out, resume=True, **OPTIONS)
    assert recorded(out) == recorded(whole)
    assert_array_equal(scenes.read(out), scenes.read(whole))


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ("900,100", "black first"),
        ("5,5", "black first"),
        ("0,inf", "finite"),
        ("nan,9", "finite"),
        ("100", "LOW,HIGH once"),
        ("1,2,3", "LOW,HIGH once"),
        ("1,2:3,4", "three bands"),
        ("1,2:3:4,5", "three bands"),
        ("2%,98%", "neither an existing picture"),
        ("absent.tif", "neither an existing picture"),
        ("", "neither an existing picture"),
    ],
)
def test_bad_limits_are_refused(limits, words, pairs, command, out):
    assert words in command("fuse", *pairs[0], *FLAGS, "--limits", limits, "-o", out, status=2).err


def test_limits_need_a_picture(pairs, command, out):
    for words in (("fuse", *pairs[0], "-o", out), ("info", *pairs[0])):
        assert "Add --stretch" in command(*words, "--limits", "0,900", status=2).err
    for other in (pairs[0][1], out.parent):
        said = command("info", *pairs[0], *FLAGS, "--limits", other, status=2).err
        assert "No stretch is recorded" in said

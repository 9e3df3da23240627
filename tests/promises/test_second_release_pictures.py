"""The second release had another curve, so none of its tiles may join today's."""

from pathlib import Path

import numpy as np
import pytest
from support import scenes
from support.processes import finished_parts

import tiledfusion as tf

from .runs import begin, equals_a_new_run

FLAGS = ["--stretch", "--bands", "1,2,3", "--method", "lbf", "--tile", 512, "--workers", 1]


@pytest.fixture(scope="module")
def runs(second_release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictures")
    files = scenes.save_pair(folder, *(np.tile(image, (1, 1, 8)) for image in scenes.counts()))
    words = ["fuse", *files, *FLAGS, *scenes.KNOWN_FLAGS, "-o"]
    commands = {
        name: [str(word) for word in (*words, folder / name)]
        for name in ("interrupted.tif", "finished.tif")
    }
    begin(second_release, commands)
    return commands


def test_an_interrupted_picture_is_made_again(runs, command, fused_tiles):
    arguments = runs["interrupted.tif"]
    assert len(finished_parts(Path(arguments[-1]))) == 1
    assert "its tiles are made again" in command(*arguments, "--resume").err
    assert equals_a_new_run(command, arguments)


def test_a_finished_picture_is_left_alone(runs, command, fused_tiles):
    said = command(*runs["finished.tif"], "--resume").err
    assert "complete already" in said
    assert "black and white at" not in said
    assert not fused_tiles


def test_its_stretch_cannot_be_given_to_another_scene(runs):
    with pytest.raises(tf.InputError, match="No stretch is recorded"):
        tf.stretch(scenes.ground()[:3], limits=runs["finished.tif"][-1])

"""The first release's interrupted runs, on scenes that it read or fused otherwise than we do."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp
from support import scenes

import tiledfusion as tf

from .runs import begin, equals_a_new_run

LBF = ["--method", "lbf"]
STOPPED_WRITE = """
import sys
import tiledfusion as tf
from tiledfusion.writers.joined_geotiff import JoinedGeoTiff

JoinedGeoTiff.finish = lambda *_: sys.exit()
*inputs, output = sys.argv[1:]
tf.write(tf.pansharpen(*tf.open_scene(*inputs), "lbf", shift="none", sigma=1.7), output)
"""


def wide_pair():
    return (np.tile(image, (1, 1, 8)) for image in scenes.counts())


def cut_pan(folder):
    pan, ms = wide_pair()
    return [*scenes.save_pair(folder, pan[:, :96], ms), "--method", "nlvd", "--param", "tol=0.03"]


def nir_tagged_as_alpha(folder):
    files = scenes.save_pair(folder, *((image // 16).astype("uint8") for image in wide_pair()))
    with rasterio.open(files[1]) as ms:
        assert ms.colorinterp[3] == ColorInterp.alpha
    return [*files, *LBF]


def rounded_nodata(folder):
    pan, ms = (image.astype("float32") for image in wide_pair())
    pan[:, :8] = np.nextafter(np.float32(-9999), np.float32(0))
    return [*scenes.save_pair(folder, pan, ms, nodata=-9999), *LBF]


def bands_with_their_own_rpcs(folder):
    pan, ms = wide_pair()
    unmapped = {"crs": None, "transform": None}
    files = [scenes.save(folder / "pan.tif", pan, rpcs=scenes.rpcs(), **unmapped)]
    for index, band in enumerate(ms):
        rpcs = scenes.rpcs(4)
        rpcs.samp_off += index / 4
        files.append(scenes.save(folder / f"{index}.tif", band[None], rpcs=rpcs, **unmapped))
    return [*files, *LBF]


def shared_rpcs(folder):
    pan, ms = wide_pair()
    unmapped = {"crs": None, "transform": None}
    scenes.save(folder / "pan.tif", pan, rpcs=scenes.rpcs(), **unmapped)
    scenes.save(folder / "ms.tif", ms, rpcs=scenes.rpcs(4), **unmapped)
    return [folder / "pan.tif", folder / "ms.tif", *LBF]


def whole_number_nodata(folder):
    return [*scenes.save_pair(folder, *wide_pair(), nodata=0), *LBF]


CORRECTED = [cut_pan, nir_tagged_as_alpha, rounded_nodata, bands_with_their_own_rpcs]
UNCHANGED = [shared_rpcs, whole_number_nodata]


@pytest.fixture(scope="module")
def runs(first_release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    common = ["--tile", 512, "--workers", 1, "--quiet", *scenes.KNOWN_FLAGS]
    commands = {}
    for make in CORRECTED + UNCHANGED:
        own = Path(folder, make.__name__)
        words = ("fuse", *make(own), *common, "-o", own / "out.tif")
        commands[make.__name__] = [str(word) for word in words]
    begin(first_release, commands)
    return commands


@pytest.mark.parametrize("make", CORRECTED + UNCHANGED)
def test_tiles_are_kept_only_if_they_are_still_right(make, runs, command, fused_tiles):
    arguments = runs[make.__name__]
    assert ("made again" in command(*arguments, "--resume").err) == (make in CORRECTED)
    assert len(fused_tiles) == (2 if make in CORRECTED else 1)
    assert equals_a_new_run(command, arguments)


def test_a_write_of_a_fused_array_starts_again(first_release, files, out, tmp_path):
    subprocess.run(
        [sys.executable, "-c", STOPPED_WRITE, *files, out], cwd=first_release, check=True
    )
    fused = tf.pansharpen(*tf.open_scene(*files), "lbf", **scenes.KNOWN)
    with pytest.warns(tf.TiledFusionWarning, match="made again"):
        tf.write(fused, out, resume=True)
    assert np.array_equal(scenes.read(out), scenes.read(tf.write(fused, tmp_path / "new.tif")))

"""A run knows its inputs by their dask names, so a delivery's must stay the releases'."""

import subprocess
import sys

import pytest
from support import products
from support.scenes import counts

import tiledfusion as tf

PRINT_NAMES = """
import sys
import tiledfusion as tf

for path in sys.argv[1:]:
    print(*(image.data.name for image in tf.open_scene(path)))
"""


@pytest.mark.parametrize("exported", ["first_release", "second_release"])
def test_deliveries_keep_their_dask_names(exported, request, tmp_path):
    release = request.getfixturevalue(exported)
    folders = [tmp_path / name for name in ("sensor", "ortho", "maxar", "landsat")]
    sensor, ortho, maxar, landsat = folders
    products.dimap(sensor, *counts(), split=2)
    products.dimap(ortho, *counts(), ms_corner=(1, 1))
    products.edit(ortho, "DIM_*", "NODATA", "OTHER")
    products.maxar(maxar, *counts())
    products.landsat(landsat, *counts(ratio=2))
    command = [sys.executable, "-c", PRINT_NAMES, *folders]
    released = subprocess.check_output(command, cwd=release, text=True).split()
    assert [image.data.name for path in folders for image in tf.open_scene(path)] == released

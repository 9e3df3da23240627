"""Each declared option reaches `tf.fuse`, and bears on a run's identity as it says."""

import inspect

import numpy as np
import pytest
import shapely
from distributed import Client
from support import acquisitions, control, products, scenes, views

import tiledfusion as tf
from tiledfusion import cli
from tiledfusion.errors import ChangedRun
from tiledfusion.jobs.settings.options import DECLARATIONS
from tiledfusion.scene.raster import Raster
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff

pytestmark = pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")

BASE = {"method": "lbf", "shift": "none", "sigma": 1.7, "acquisition": 1, "resume": True}
MAP = {"ortho": True}
BOX = (1.3988, 43.6007, 1.399, 43.6009)  # within the scene

# For every option, a value that the interrupted run did not have. A function makes it in the test.
CHANGES = {
    "format": "cog",
    "compress": "zstd",
    "co": {"ZLEVEL": 9},
    "stac": True,
    "overwrite": True,
    "resume": False,
    "strict": True,
    "bands": "2,1,3,4",
    "band_names": "b,g,r,n",
    "acquisition": 2,
    "nodata": 7,
    "bbox": BOX,
    "aoi": shapely.box(*BOX),
    "window": (0, 0, 32, 32),
    "ortho": True,
    "dem": lambda fixture: fixture("dem"),
    "height": 170,
    "geoid": "egm96",
    "crs": "EPSG:3857",
    "resolution": 2,
    "like": lambda fixture: tf.orthorectify(tf.open_scene(fixture("order"), acquisition=1)[1]),
    "align_to": lambda fixture: fixture("reference"),
    "gcps": lambda fixture: fixture("points"),
    "units": "radiance",
    "stretch": True,
    "limits": (0, 2000),
    "dtype": "float32",
    "method": "brovey",
    "param": {"mu": 9},
    "shift": (1, 0),
    "sigma": 2,
    "affine": (1, 0, 0.5, 0, 1, 0),
    "calibration": lambda fixture: fixture("calibration"),
    "save_calibration": lambda fixture: fixture("tmp_path") / "saved.json",
    "workers": 1,
    "memory_limit": "8GB",
    "tile": 32,
    "halo": 40,
    "scheduler": lambda fixture: fixture("client"),
    "scheduler_timeout": 5,
    "quiet": True,
    "verbose": True,
}
# What both runs need, so that the change is of this option and of nothing that it implies.
SETTINGS = {
    **dict.fromkeys(["dem", "height", "crs", "resolution", "like", "align_to", "gcps"], MAP),
    "geoid": {"height": 150},
    "units": {"dtype": "float32"},
    "stretch": {"bands": "3,2,1"},
    "limits": {"stretch": True},
    "param": {"method": "nlvd"},
}


@pytest.fixture(scope="module")
def order(tmp_path_factory):
    """Two acquisitions in the sensor's geometry."""
    folder = tmp_path_factory.mktemp("order")
    for part, time in (("P001", "100001"), ("P002", "100101")):
        products.maxar(folder, *scenes.counts(64), part, (time, time))
    return folder


@pytest.fixture
def dem(tmp_path):
    return views.save_dem(tmp_path / "dem.tif", np.full((60, 60), 120), 50, (1.4, 43.6))


@pytest.fixture
def points(order, tmp_path):
    rpcs = Raster.of(tf.open_scene(order, acquisition=1)[0], "pan").grid.rpcs
    return control.save_table(tmp_path / "points.csv", control.points_of(rpcs, 64))


@pytest.fixture
def reference(order, points, monkeypatch):
    """The scene is too small to match, so its control points stand in for the matches."""
    control.match_by_table(monkeypatch, points)
    return tf.orthorectify(tf.open_scene(order, acquisition=1)[0])


@pytest.fixture
def calibration(order):
    return tf.calibrate(*tf.open_scene(order, acquisition=1), shift="none", sigma=1.7)


@pytest.fixture
def client():
    with Client(
        processes=False,
        n_workers=1,
        dashboard_address="127.0.0.1:0",
        host="127.0.0.1",
        protocol="tcp",
        set_as_default=False,
    ) as client:
        yield client


def test_the_signature_of_fuse_is_that_of_the_declarations():
    parameters = inspect.signature(tf.fuse).parameters.values()
    defaults = {item.name: item.default for item in parameters if item.default is not item.empty}
    assert defaults.pop("config") is None
    assert defaults == {name: item.default for name, item in DECLARATIONS.items()}


def test_each_command_that_an_option_names_takes_it():
    for name, declaration in DECLARATIONS.items():
        for command in declaration.commands:
            assert name in [option.name for option in cli.commands.commands[command].params]


def test_each_flag_is_a_keyword():
    flags = {option.opts[-1].lstrip("-").replace("-", "_") for option in cli.fuse.fuse.params}
    assert flags - {"json"} == set(inspect.signature(tf.fuse).parameters) - {"parameters"}


@pytest.mark.parametrize("name", DECLARATIONS)
def test_an_option_is_in_the_identity_or_leaves_the_pixels_alone(
    name, order, out, request, monkeypatch
):
    assert name in CHANGES, "Give the new option a value in CHANGES"
    value = CHANGES[name](request.getfixturevalue) if callable(CHANGES[name]) else CHANGES[name]
    before = BASE | SETTINGS.get(name, {})
    after = before | {name: value}
    if name == "stac":  # which needs a date
        order = out.with_name("dated")
        acquisitions.maxar(order)
    inputs = request.getfixturevalue("files") if name == "band_names" else [order]

    def stop(*_):
        raise KeyboardInterrupt

    if DECLARATIONS[name].in_identity:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(JoinedGeoTiff, "finish", stop)
            tf.fuse(*inputs, output=out, **before)
        with pytest.raises(ChangedRun):
            tf.fuse(*inputs, output=out, **after)
    else:
        first = tf.fuse(order, output=out.with_name("first.tif"), **before)
        # The file's tags hold the digest of the identity.
        assert tf.fuse(order, output=out, **after).read_bytes() == first.read_bytes()

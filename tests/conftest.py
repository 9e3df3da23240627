# ruff: noqa: E402 (libraries read the environment as they load)
import contextlib
import gc
import inspect
import io
import os
import signal
import warnings
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads only get in dask's way
# Neither boto nor GDAL may ask a cloud's metadata service for credentials.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["CPL_AWS_AUTODETECT_EC2"] = "NO"
# Made-up keys take the place of the user's. They are in a file, because with keys in the
# environment rasterio starts boto3, where installed, for every image that it opens.
for _name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_PROFILE"):
    os.environ.pop(_name, None)
for _name in ("AWS_SHARED_CREDENTIALS_FILE", "CPL_AWS_CREDENTIALS_FILE"):
    os.environ[_name] = str(Path(__file__).parent / "support" / "made_up_credentials.ini")
# Processes that the tests start find `support`, and compile no module twice.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parent)])
)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# A cluster's profilers and monitors cost as much as the small fusions that they watch.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
os.environ["DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL"] = "1s"
os.environ["DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL"] = "5s"

import numpy as np
import pytest
from hypothesis import settings
from support import azurite, google_store, programs, s3, scenes

import tiledfusion as tf
from tiledfusion import cli
from tiledfusion.storage import retries

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("quick")

# A test is slow if it needs one of these fixtures, or if its own code uses one of these names.
SLOW_FIXTURES = {
    "any_bucket",
    "azure_server",
    "cluster",
    "first_release",
    "google",
    "local_cluster",
    "long_run",
    "s3_server",
    "second_release",
}
SLOW_NAMES = {"subprocess", "forked", "running", "LocalCluster"}


def pytest_itemcollected(item):
    if not isinstance(item, pytest.Function):
        return
    names = inspect.unwrap(item.function).__code__.co_names
    if (
        SLOW_FIXTURES.intersection(item.fixturenames)
        or SLOW_NAMES.intersection(names)
        or item.get_closest_marker("skipif")  # it needs real imagery, a program or a system
    ):
        item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Keeps the garbage collector from walking through the libraries over and over."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000)


@dataclass
class Result:
    status: int
    out: str
    err: str


@pytest.fixture
def command(monkeypatch, request):
    """Runs the command in this process, and checks its exit status."""
    if "bucket" in request.fixturenames:  # first, since GDAL sees only the real environment
        request.getfixturevalue("bucket")
    monkeypatch.setattr(os, "environ", os.environ.copy())

    def run(*arguments, status=0):
        out, err = io.StringIO(), io.StringIO()
        handler = signal.getsignal(signal.SIGTERM)
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            warnings.catch_warnings(),
            pytest.raises(SystemExit) as stop,
        ):
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("error", tf.ConvergenceWarning)
            cli.main([str(argument) for argument in arguments])
        signal.signal(signal.SIGTERM, handler)
        assert stop.value.code == status, err.getvalue()
        return Result(status, out.getvalue(), err.getvalue())

    return run


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.tif"


@pytest.fixture
def fuse(command, out):
    """`fuse` to `out`; returns the pixels."""

    def run(*arguments):
        command("fuse", *arguments, "-o", out, "--overwrite")
        return scenes.read(out)

    return run


@pytest.fixture
def refusal(command, out):
    """`fuse` on bad input; returns its short message, having checked that it left nothing."""

    def run(*arguments):
        message = command("fuse", *arguments, "-o", out, "--quiet", status=2).err
        assert not list(out.parent.glob("out.tif*"))
        assert len(message.splitlines()) <= 2
        return message

    return run


@pytest.fixture
def files(tmp_path):
    """The base pair: 128² at 0.5 m and 32² × 4 at 2 m."""
    return scenes.save_pair(tmp_path, *scenes.counts())


@pytest.fixture(scope="session")
def s3_server():
    pytest.importorskip("s3fs")
    programs.require("minio")
    with s3.serving_s3() as server:
        yield server


@pytest.fixture(scope="session")
def azure_server():
    pytest.importorskip("adlfs")
    programs.require("azurite-blob")
    with azurite.serving_azure() as server:
        yield server


def _use_store(environment, monkeypatch):
    """Sets the environment for it alone, and shortens the waits to retry."""
    for name in [name for name in os.environ if name.startswith(s3.STORE_VARIABLES)]:
        monkeypatch.delenv(name)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(retries, "DELAYS", [delay / 100 for delay in retries.DELAYS])


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """An empty bucket of MinIO's."""
    _use_store(s3_server.environment, monkeypatch)
    return s3_server.new_bucket()


@pytest.fixture
def container(azure_server, monkeypatch):
    """An empty container of Azurite's."""
    _use_store(azure_server.environment, monkeypatch)
    return azure_server.new_bucket()


@pytest.fixture
def google(monkeypatch):
    """An empty bucket in an imitation of Google's store."""
    pytest.importorskip("gcsfs")
    with google_store.serving_google() as (environment, bucket):
        _use_store(environment, monkeypatch)
        yield bucket


@pytest.fixture(params=["bucket", "container", "google"])
def any_bucket(request):
    return request.getfixturevalue(request.param)


@dataclass
class LongRun:
    files: tuple
    options: dict
    arguments: tuple
    expected: np.ndarray


@pytest.fixture(scope="session")
def long_run(tmp_path_factory):
    """A fusion with enough tiles to be interrupted in, and its result."""
    folder = tmp_path_factory.mktemp("long")
    pan, ms = (np.tile(image, (1, 4, 5)) for image in scenes.counts(384))
    files = scenes.save_pair(folder, pan, ms[:2])
    options = {"tile": 256, "tol": 0.03, **scenes.KNOWN}  # a rough solve keeps these tests short
    arguments = (*files, "--tile", 256, "--param", "tol=0.03", *scenes.KNOWN_FLAGS)
    fused = tf.pansharpen(*tf.open_scene(*files), dtype="uint16", **options)
    return LongRun(files, options, arguments, fused.to_numpy())

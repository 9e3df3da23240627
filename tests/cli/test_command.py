"""The command's own behaviour: errors, plans, start-up and the demo."""

import json
import os
import re
import subprocess
import sys

import pytest
import rasterio
from support import scenes

import tiledfusion as tf
from tiledfusion.methods import METHODS


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def running_main(*arguments, then=""):
    return (
        "import atexit, sys; from tiledfusion.cli import main\n"
        f"atexit.register(lambda: print({then}))\nmain({list(map(str, arguments))})"
    )


def test_the_public_names():
    assert {name for name in dir(tf) if not name.startswith("_")} == set(tf.__all__)
    assert all(getattr(tf, name).__doc__ for name in tf.__all__)


def test_help_imports_nothing_heavy():
    text = python(
        running_main("fuse", "--help", then="{'numpy', 'dask', 'numba'} & {*sys.modules}")
    )
    assert "--resume" in text and text.endswith("set()\n")


@pytest.mark.slow
def test_a_plain_run_imports_only_what_it_needs(files, out, fuse):
    fuse(*files)  # compiles
    script = (
        "import atexit, sys; from tiledfusion.cli import main\n"
        "atexit.register(lambda: print(*sys.modules, sep='\\n'))\n"
        f"sys.argv[1:] = {['fuse', *map(str, files), '-o', str(out), '--overwrite']}\nmain()"
    )
    imported = set(python(script).splitlines())
    assert {"numba", "rioxarray"} <= imported
    libraries = {"cffi", "distributed", "fsspec", "jinja2", "numcodecs", "scipy", "shapely", "zarr"}
    ours = ("jobs.batch.run", "mapping.area", "mapping.ground", "mapping.ortho", "quality")
    compiler = "numba.np.linalg"
    assert not imported & {*libraries, *(f"tiledfusion.{name}" for name in ours), compiler}


@pytest.mark.slow
def test_a_later_run_does_not_compile(files, out, fuse):
    fuse(*files)
    text = python(running_main("fuse", *files, "-o", out, "--overwrite"), NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in text and "data saved" not in text


@pytest.mark.slow
def test_kernels_work_without_a_writable_cache(tmp_path):
    (tmp_path / "file").touch()
    code = "from tiledfusion.kernels.windows import *; print(window_sums(np.ones((2, 2)), 2, 1))"
    text = python(
        code,
        NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"),
        NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator",
    )
    assert "[[4.]]" in text and "Set NUMBA_CACHE_DIR" in text


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs /proc")  # noqa: PTH112
def test_one_worker_starts_no_other_pools(files, out):
    count = "len(__import__('os').listdir('/proc/self/task'))"
    code = running_main("fuse", *files, "-o", out, "--workers", 1, "--quiet", then=count)
    assert int(python(code, OPENBLAS_NUM_THREADS="4", GDAL_NUM_THREADS="4")) <= 2


def test_swapped_and_sharpened_inputs(files, tmp_path, refusal):
    message = refusal(*reversed(files))
    assert "swapped" in message and "ms.tif" in message
    assert "swapped" in refusal(
        scenes.save(tmp_path / "red.tif", scenes.counts()[1][:1], 4), files[0]
    )
    sharp = scenes.save(tmp_path / "sharp.tif", scenes.ground())
    assert "already sharpened" in refusal(files[0], sharp)
    assert "already sharpened" in refusal(sharp)


def test_missing_and_truncated_files(files, tmp_path, refusal):
    assert "absent.tif does not exist" in refusal(files[0], tmp_path / "absent.tif")
    files[0].write_bytes(files[0].read_bytes()[:9000])
    assert re.search("pan.tif.*truncated", refusal(*files))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--shift", "1"), "--shift"),
        (("--sigma", "1,2"), "2 entries for 4 bands"),
        (("--bands", "5"), "no band '5'"),
        (("--param", "mu"), "KEY=VALUE"),
        (("--method", "best"), "Choose from nlvd"),
        (("--tile", "0"), "--tile"),
        (("--memory-limit", "lots"), "SIZE"),
        (("--memory-limit", "100MB"), "does not fit in 100 MB"),
        (("--format", "zarr", "--compress", "lzw"), "Zarr takes"),
    ],
)
def test_bad_options(options, cause, files, refusal):
    assert cause in refusal(*files, *options)


def test_a_memory_limit_shrinks_the_plan(tmp_path, command):
    files = scenes.save_pair(tmp_path, *scenes.flat((1536, 1920), (384, 480)))

    def plan(*options):
        given = (*files, *scenes.KNOWN_FLAGS, "--workers", 2, "--json")
        return json.loads(command("info", *given, *options).out)["plan"]

    free, limited = plan(), plan("--memory-limit", "650MB")
    assert limited["memory"] <= 650e6 < free["memory"] and limited["tile"] < free["tile"] == 1024


def test_progress_goes_to_standard_error(long_run, files, command, out):
    result = command("fuse", *long_run.arguments, "-o", out)
    assert result.out == "" and "48/48" in result.err
    assert command("fuse", *files, "-o", out, "--method", "lbf", "--overwrite", "-q").err == ""


def test_methods_lists_each_with_its_parameters(command):
    text = command("methods").out
    assert re.findall(r"^[\w-]+", text, re.M) == list(METHODS) and "delta=6.21" in text


@pytest.mark.slow
def test_demo(tmp_path, command):
    text = command("demo", "-o", tmp_path).out
    before, after = map(float, re.search(r"([\d.]+) DN interpolated, ([\d.]+) DN", text).groups())
    assert after < before / 2
    assert float(re.search(r"over 9 tiles: ([\d.]+) DN", text)[1]) <= 0.5
    with rasterio.open(tmp_path / "before-after.png") as picture:
        assert picture.read().std() > 20
    assert scenes.read(tmp_path / "demo-fused.tif").shape == (4, 768, 768)

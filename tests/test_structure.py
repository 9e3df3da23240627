"""The rules of the package's layout that the layer check cannot see."""

import re
from collections import Counter

import numba
import numpy as np
import pytest
from distributed import Client, worker
from support.scenes import ROOT

from tiledfusion.kernels.compiler import helper

PACKAGE = ROOT / "tiledfusion"
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")
}


def test_no_two_classes_share_a_name():
    names = Counter(re.findall(r"^class (\w+)", "\n".join(SOURCES.values()), re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize(
    ("pattern", "homes"),
    [
        (r"import ctypes|from ctypes", ("readers/gdal_io/", "cli/process.py")),
        (r"rasterio\._", ("readers/gdal_io/",)),
        (r"\.dask\b|__dask_graph__|HighLevelGraph|task_spec|\._meta\b", ("graphs/", "engine/")),
    ],
)
def test_other_libraries_insides_are_touched_in_one_place(pattern, homes):
    users = [name for name, text in SOURCES.items() if re.search(pattern, text)]
    assert users and [name for name in users if not name.startswith(homes)] == []


def test_the_architecture_page_lists_the_folders_and_names_no_missing_file():
    page = (ROOT / "docs/background/architecture.md").read_text("utf-8")
    listed = set()
    for folder, others in re.findall(r"^\| `(\w+/)` \|.*\|(.*)\|$", page, re.MULTILINE):
        listed |= {folder, *(folder + inner for inner in re.findall(r"`([\w/]+/)`", others))}
    assert listed == {name.rpartition("/")[0] + "/" for name in SOURCES if "/" in name}
    files = [name for name in re.findall(r"`([\w/]+\.py)`", page) if not name.startswith("tests/")]
    assert [name for name in files if not any(path.endswith(name) for path in SOURCES)] == []


def test_numba_still_compiles_a_helper_without_its_allocator():
    """`helper` sets numba's private option `_nrt`."""
    allocates = helper(lambda: np.zeros(3).sum())
    with pytest.raises(Exception, match="NRT"):
        numba.njit(lambda: allocates())()


def _running_key():
    return worker.thread_state.__dict__.get("key")


@pytest.mark.slow
def test_distributed_still_marks_a_thread_that_runs_a_task():
    """`notify` reads the key from the worker's private `thread_state`."""
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
    with Client(**local, dashboard_address="127.0.0.1:0", set_as_default=False) as client:
        assert client.submit(_running_key, key="probe").result() == "probe"

import os
import subprocess
from contextlib import suppress

import pytest
from support.scenes import ROOT

from tiledfusion.fusion.task import Job

from .release import FIRST, SECOND
from .scene import make_scene


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    """The pan and the MS of the releases' stored files, with truth.tif beside them."""
    return make_scene(tmp_path_factory.mktemp("scene"))


def exported(release, tmp_path_factory):
    """A folder with a release's package."""
    folder = tmp_path_factory.mktemp("export")
    export = ["git", "archive", "-o", folder / "release.tar", release, "tiledfusion"]
    try:
        subprocess.run(export, cwd=ROOT, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and the commit {release} in this clone")
    subprocess.run(["tar", "xf", "release.tar"], cwd=folder, check=True)
    if "PYTEST_XDIST_WORKER" not in os.environ:
        return folder
    # One copy for all of pytest's workers, so that its kernels are compiled once.
    shared = tmp_path_factory.getbasetemp().parent / release
    with suppress(OSError):  # another worker's is there
        folder.rename(shared)
    return shared


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    return exported(FIRST, tmp_path_factory)


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    return exported(SECOND, tmp_path_factory)


@pytest.fixture
def fused_tiles(monkeypatch):
    """The method of each tile that is fused."""
    methods, fuse = [], Job.__call__

    def spy(job, *arguments, **extras):
        methods.append(job.method.name)
        return fuse(job, *arguments, **extras)

    monkeypatch.setattr(Job, "__call__", spy)
    return methods

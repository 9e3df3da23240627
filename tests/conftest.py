import contextlib
import copy
import io
import os
import signal
import warnings
from dataclasses import dataclass

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads only get in dask's way

import dask
import pytest
from hypothesis import settings
from support import scenes

from tiledfusion import ConvergenceWarning, cli

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")


@dataclass
class Result:
    status: int
    out: str
    err: str


@pytest.fixture
def command(monkeypatch):
    """Runs the command in this process, and checks its exit status."""
    monkeypatch.setattr(os, "environ", os.environ.copy())

    def run(*arguments, status=0):
        out, err = io.StringIO(), io.StringIO()
        configuration, handler = copy.copy(dask.config.config), signal.getsignal(signal.SIGTERM)
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            warnings.catch_warnings(),
            pytest.raises(SystemExit) as stop,
        ):
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("error", ConvergenceWarning)
            cli.main([str(argument) for argument in arguments])
        dask.config.config.clear()
        dask.config.config.update(configuration)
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

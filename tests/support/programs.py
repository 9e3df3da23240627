"""Starts the real storage servers that `.ci/servers` installs, on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest

_PATH = os.environ["PATH"]  # before any test replaces the environment
_SECONDS_TO_START = 120


def require(program):
    """Skips the test without it. In CI that would hide a broken installation, so there it fails."""
    if not shutil.which(program, path=_PATH):
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"{program} is not on the PATH. .ci/servers installs it.")


def _is_ready(port, path):
    connection = HTTPConnection("127.0.0.1", port, timeout=5)
    with suppress(OSError):
        connection.request("GET", path)
        with connection.getresponse() as answer:
            return answer.status < 500
    return False


@contextmanager
def listening(command, variables, health_path):
    """Runs a command, with {port} filled in, in an empty folder. Gives the port once it answers."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+") as log:
        process = subprocess.Popen(
            command.format(port=port).split(),
            env={"PATH": _PATH, "HOME": folder, **variables},
            cwd=folder,
            stdout=log,
            stderr=log,
        )
        try:
            deadline = time.monotonic() + _SECONDS_TO_START
            while not _is_ready(port, health_path):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"{command} did not start:\n{log.read()}")
                time.sleep(0.1)
            yield port
        finally:
            process.kill()
            process.wait()

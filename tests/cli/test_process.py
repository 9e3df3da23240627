"""What the command does to its own process must change nothing but the time."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def run(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


def test_the_libraries_are_whole_after_the_quick_import():
    pytest.importorskip("scipy")
    done = run(
        "import gc; from tiledfusion.cli import process; process.import_libraries()\n"
        "import dask.array as da, dask.utils, distributed, scipy.linalg\n"
        "print(dask.utils.derived_from.__module__, gc.isenabled(), da.ones(5).sum().compute())"
    )
    assert done.stdout == "dask.utils True 5.0\n", done.stderr


def test_the_quick_exit_keeps_the_status_and_awaits_threads_and_exit_functions():
    done = run(
        "import atexit, sys, threading; from tiledfusion.cli import program\n"
        "atexit.register(print, 'exit function', end='')\n"
        "late = lambda: (threading.main_thread().join(), print('thread'))\n"
        "threading.Thread(target=late).start()\n"
        "sys.argv[1:] = ['no-such-command']; program()"
    )
    assert (done.returncode, done.stdout) == (2, "thread\nexit function")

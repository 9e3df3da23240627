"""A run's fixed cost beside the last release's, `--help`, and a read-only installation's runs."""

import compileall
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import tiledfusion
from benchmarks import scenes
from benchmarks.harness import TILEDFUSION, Setting, race, table, timed

_RELEASE = "12b590f"


def _exported_release(folder: Path) -> bool:
    """False without git, or without that commit in this clone."""
    archive, repository = folder / "release.tar", Path(__file__).parents[1]
    export = ["git", "archive", "-o", archive, _RELEASE, "tiledfusion"]
    try:
        subprocess.run(export, cwd=repository, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    subprocess.run(["tar", "xf", archive], cwd=folder, check=True)
    compileall.compile_dir(folder, quiet=1)
    return True


def _race_a_window(setting: Setting) -> None:
    command = setting.fuse(setting.scene(), "--window", "0,0,64,64")
    commands = {"A window of 64²": command}
    with tempfile.TemporaryDirectory() as folder:
        if _exported_release(Path(folder)):
            # -P keeps the working folder, which may hold today's package, off the path.
            released = ["env", f"PYTHONPATH={folder}", sys.executable, "-P", *command[1:]]
            timed([*released, "--overwrite"])  # compiles its kernels
            commands[_RELEASE] = released
        else:
            print(f"git cannot export {_RELEASE} here, so the window runs alone.")
        race(setting, commands, _RELEASE)


def _read_only_copy(folder: Path) -> None:
    """With a file in the place of numba's cache folder, which stops even root from writing."""
    package = folder / "tiledfusion"
    ignored = shutil.ignore_patterns("*.nbi", "*.nbc")
    shutil.copytree(Path(tiledfusion.__file__).parent, package, ignore=ignored)
    shutil.rmtree(package / "kernels" / "__pycache__", ignore_errors=True)
    (package / "kernels" / "__pycache__").touch()


def run(setting: Setting) -> None:
    setting.warm_up()
    _race_a_window(setting)
    helped = statistics.median(timed([*TILEDFUSION, "--help"]).seconds for _ in range(9))
    command = setting.fuse(scenes.build(setting.folder, 800), "--overwrite")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _read_only_copy(folder)
        environment = {**os.environ, "XDG_CACHE_HOME": str(folder / "cache")}
        environment.pop("NUMBA_CACHE_DIR", None)
        first, *later = (
            timed(command, cwd=folder, env=environment).seconds for _ in range(1 + setting.repeats)
        )
        assert any((folder / "cache").rglob("*.nbc")), "the copy was not the one that ran"
    setting.output.unlink()
    table(
        ["run", "s"],
        [
            ["`tiledfusion --help`", f"{helped:.2f}"],
            ["An 800² scene, first run", f"{first:.1f}"],
            ["The same, later", f"{statistics.median(later):.1f}"],
        ],
    )

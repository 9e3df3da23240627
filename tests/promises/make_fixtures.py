"""Records what a release offers and stores, in the folder `released` beside this file.

    git worktree add ../release 12b590f
    PYTHONPATH=../release python tests/promises/make_fixtures.py 12b590f

Run it only to record more. A test that fails on these files is mended in the library.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import os
import shutil
import sys
from pathlib import Path

from interface import flags_of, key_paths, members_of, parameters_of
from scene import make_scene

import tiledfusion as tf
from tiledfusion.cli import commands
from tiledfusion.methods import METHODS, base

HERE = Path(__file__).absolute().parent
PAIR = "pan.tif ms.tif"


def run(line):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed):
        commands.main(line.split(), standalone_mode=False)
    return printed.getvalue()


def add_drift(path):
    """So small a scene measures no drift, and zeros would not show one that is lost or misread."""
    calibration = tf.Calibration.load(path)
    drift = [[[0.3, -0.9], [1.2, 0.5]], [[-0.6, 0.8], [0.2, -1.4]]]
    bands = [dataclasses.replace(band, drift=drift) for band in calibration.bands]
    dataclasses.replace(calibration, bands=bands).save(path)


def store_outputs():
    run(f"fuse {PAIR} -o nlvd.tif --method nlvd --save-calibration calibration.json")
    run(f"fuse {PAIR} -o nlvd.zarr --method nlvd --calibration calibration.json --window 0,0,16,16")
    run(f"info {PAIR} --shift local --save-calibration local.json")
    add_drift("local.json")
    run(f"fuse {PAIR} -o local.tif --method cubic --calibration local.json --bands 1")
    for table in ("table.json", "table.csv"):
        run(f"compare {PAIR} -o page.html --methods cubic,brovey --table {table}")
        Path("page.html").unlink()


def describe():
    public = {name: getattr(tf, name) for name in tf.__all__}
    printed = {
        "info": run(f"info {PAIR} --json"),
        "assess": run(f"assess nlvd.tif --reference truth.tif --inputs {PAIR} --json"),
    }
    return {
        "names": tf.__all__,
        "functions": {
            name: parameters_of(value)
            for name, value in public.items()
            if inspect.isfunction(value)
        },
        "exceptions": {
            name: [parent.__name__ for parent in value.__mro__]
            for name, value in public.items()
            if inspect.isclass(value) and issubclass(value, Exception)
        },
        "classes": {"Calibration": members_of(tf.Calibration), "Method": members_of(base.Method)},
        "method_helpers": {
            name: parameters_of(value) if inspect.isfunction(value) else None
            for name, value in vars(base).items()
            if getattr(value, "__module__", None) == base.__name__ and not name.startswith("_")
        },
        "methods": {
            name: {field.name: field.default for field in dataclasses.fields(method)}
            for name, method in METHODS.items()
        },
        "commands": {name: flags_of(command) for name, command in commands.commands.items()},
        "json_keys": {name: sorted(key_paths(json.loads(text))) for name, text in printed.items()},
        "indices": json.loads(printed["assess"]),
    }


if __name__ == "__main__":
    if Path(tf.__file__).is_relative_to(HERE.parents[1]):
        sys.exit("This is today's package. Put a checkout of the release on PYTHONPATH.")
    folder = HERE / "released" / sys.argv[1]
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    os.chdir(folder)
    make_scene(Path())
    store_outputs()
    Path("interface.json").write_text(json.dumps(describe(), indent=1) + "\n")
    for name in ("truth.tif", *PAIR.split()):  # the tests generate them again
        Path(name).unlink()

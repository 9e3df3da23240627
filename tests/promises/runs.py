"""Has a release begin runs, and stop in the middle of them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from support import scenes

# Stops each run, but those named "finished", once it has stored a part.
DRIVER = """
import json, sys
from tiledfusion import cli
from tiledfusion.writers.workspace import Workspace

finish_part = Workspace.finish_part

def finish_and_stop(*arguments, **keywords):
    finish_part(*arguments, **keywords)
    raise KeyboardInterrupt

for name, arguments in json.loads(sys.argv[1]).items():
    is_finished = name.startswith("finished")
    Workspace.finish_part = finish_part if is_finished else finish_and_stop
    try:
        cli.main(arguments)
    except SystemExit as stop:
        assert stop.code == (0 if is_finished else 130), name
"""


def begin(release, commands):
    """`release` is the folder of its package, and `commands` holds each run's words by name."""
    subprocess.run([sys.executable, "-c", DRIVER, json.dumps(commands)], cwd=release, check=True)


def equals_a_new_run(command, arguments, *flags):
    output = Path(arguments[-1])
    new = output.with_name(f"new-{output.name}")
    command(*arguments[:-1], new, *flags)
    return np.array_equal(scenes.read(output), scenes.read(new))

"""The peak memory of maps of each type and format, beside their --memory-limit."""

from pathlib import Path
from typing import Any

from benchmarks import scenes
from benchmarks.harness import TILEDFUSION, Setting, table, timed
from benchmarks.mapping import MAP

_PICTURE = ["--stretch", "--bands", "1,2,3"]
# The output's name, the limit in MB, and the options.
_MAPS: list[tuple[str, int, list[Any]]] = [
    ("plain.tif", 650, []),
    ("coarse.tif", 650, ["--resolution", 3]),
    ("float64.tif", 800, ["--dtype", "float64", "--format", "cog"]),
    ("float32.zarr", 700, ["--dtype", "float32"]),
    ("counts.jp2", 700, []),
    ("picture.png", 700, _PICTURE),
    ("picture.jpg", 750, _PICTURE),
    ("picture.webp", 1900, _PICTURE),
]


def peak_under(
    setting: Setting, inputs: list[Path], dem: Path, name: str, limit: int, *options: Any
) -> list[Any]:
    """A row of the table. The threads are left to the limit."""
    output = ["-o", setting.folder / name, "--overwrite", "--quiet"]
    mapping = ["--dem", dem, *MAP, "--memory-limit", f"{limit}MB", *options]
    cost = timed([*TILEDFUSION, "fuse", *inputs, *output, *mapping])
    peak = cost.gigabytes * 1000
    return [name, limit, f"{peak:.0f}", "yes" if peak <= limit else "NO", f"{cost.seconds:.0f}"]


HEADER = ["map", "limit, MB", "peak, MB", "holds", "s"]


def run(setting: Setting) -> None:
    inputs = setting.scene("sensor", 4096)
    hills = scenes.hills_under(inputs[0])
    runs = [(hills, name, limit, *options) for name, limit, options in _MAPS]
    runs.append((scenes.as_fine_as(inputs[0], hills), "fine-dem.tif", 900))
    table(HEADER, (peak_under(setting, inputs, *each) for each in runs))

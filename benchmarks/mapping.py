"""Fusing and mapping a sensor-level scene, beside gdalwarp's mapping alone."""

import shutil
from pathlib import Path
from typing import Any

from benchmarks import scenes
from benchmarks.harness import Setting, race, timed

_CRS, _METRES = "EPSG:32636", 0.5
MAP = ["--geoid", "none", "--crs", _CRS, "--resolution", _METRES]
_BASELINE = "gdalwarp, mapping alone"


def fuse_and_map(setting: Setting, inputs: list[Path], dem: Path, *options: Any) -> list[Any]:
    return setting.fuse(inputs, "--dem", dem, *MAP, *options)


def _gdalwarp(setting: Setting, fused: Path, dem: Path, *options: Any) -> list[Any]:
    mapping = ["-rpc", "-to", f"RPC_DEM={dem}", "-t_srs", _CRS, "-tr", _METRES, _METRES]
    speed = ["-multi", "-wo", f"NUM_THREADS={setting.threads}", "-wm", 500, "-co", "TILED=YES"]
    return ["gdalwarp", *mapping, "-r", "cubic", *speed, *options, fused, setting.output]


def run(setting: Setting) -> None:
    inputs, plain = setting.scene("sensor"), ("--compress", "none")
    dem = scenes.hills_under(inputs[0])
    commands = {
        "tiledfusion, fusing and mapping": fuse_and_map(setting, inputs, dem, *plain),
        "tiledfusion, fusing alone": setting.fuse(inputs, *plain),
    }
    for command in commands.values():  # compiles the kernels, and leaves gdalwarp's input
        timed([*command, "--overwrite"])
    fused = setting.output.replace(setting.folder / "fused-sensor.tif")
    if shutil.which("gdalwarp"):
        commands[_BASELINE] = _gdalwarp(setting, fused, dem)
        commands["the same with `-et 0.125`"] = _gdalwarp(setting, fused, dem, "-et", 0.125)
    race(setting, commands, _BASELINE)
    fused.unlink()

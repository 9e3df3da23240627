"""Joining three slanted strips, beside Orfeo ToolBox; and the memory that fifty maps take."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from numpy.typing import NDArray

from benchmarks.harness import TILEDFUSION, Setting, race, timed

_FEATHER = 64  # pixels
_SLANT = 0.15  # columns a row
_BASELINE = "otbcli_Mosaic"


def _ground(setting: Setting) -> NDArray:
    """Four bands, which the maps repeat."""
    with rasterio.open(setting.scene(side=2048)[1]) as file:
        return file.read()


def _save_strip(
    path: Path, ground: NDArray, corner: tuple[int, int], height: int, width: int, gain: float
) -> Path:
    """A parallelogram `width` pixels wide, in a collar of nodata. A pixel is one metre."""
    rows, columns = np.arange(height), np.arange(width + round(_SLANT * height))
    across = columns - _SLANT * rows[:, None]
    is_inside = (across >= 0) & (across < width)
    top, left = corner
    toned = (ground * gain + 20).astype(np.uint16)
    pixels = toned.take(top + rows, 1, mode="wrap").take(left + columns, 2, mode="wrap")
    profile = {"count": len(ground), "height": height, "width": len(columns), "dtype": "uint16"}
    place = {"crs": "EPSG:32636", "transform": Affine(1, 0, 3e5 + left, 0, -1, 33e5 - top)}
    blocks = {"tiled": True, "blockxsize": 512, "blockysize": 512}
    with rasterio.open(path, "w", "GTiff", nodata=0, **profile, **place, **blocks) as file:
        file.write(pixels * is_inside)
    return path


def _maps(setting: Setting, down: int, across: int, height: int, width: int) -> list[Path]:
    """Neighbours share a fifth of their height or width, and differ in gain."""
    ground, gains = _ground(setting), np.random.default_rng(0).uniform(0.7, 1.3, (down, across))
    paths = []
    for (i, j), gain in np.ndenumerate(gains):
        top = i * height * 4 // 5
        corner = top, j * width * 4 // 5 + round(_SLANT * top)
        path = setting.folder / f"map-{i}-{j}.tif"
        paths.append(_save_strip(path, ground, corner, height, width, gain))
    return paths


def _ours(setting: Setting, maps: list[Path]) -> list[Any]:
    options = ["--feather", _FEATHER, "--compress", "none", "--workers", setting.threads, "--quiet"]
    return [*TILEDFUSION, "mosaic", *maps, "-o", setting.output, *options]


def _orfeo(setting: Setting, maps: list[Path]) -> list[Any]:
    """With its quickest interpolator, since the maps need none."""
    threads = f"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS={setting.threads}"
    feather = ["-comp.feather", "slim", "-comp.feather.slim.length", _FEATHER]
    options = ["-harmo.method", "band", "-interpolator", "nn", "-tmpdir", setting.folder]
    output = ["-out", f"{setting.output}?&gdal:co:TILED=YES", "uint16", "-ram", 1024]
    return ["env", threads, _BASELINE, "-il", *maps, *feather, *options, *output]


def run(setting: Setting) -> None:
    maps = _maps(setting, 1, 3, setting.size, setting.size * 3 // 8)
    commands = {"tiledfusion, three strips": _ours(setting, maps)}
    timed([*_ours(setting, maps), "--overwrite"])  # compiles the kernels
    if shutil.which(_BASELINE):
        commands[_BASELINE] = _orfeo(setting, maps)
    race(setting, commands, _BASELINE)

    maps = _maps(setting, 5, 10, setting.size // 4, setting.size // 4)
    race(setting, {"tiledfusion, fifty maps": _ours(setting, maps)}, _BASELINE)
    for path in maps:
        path.unlink()

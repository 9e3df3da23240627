"""The survey's own cost, on the MS of a scene five times the size: 10,240² × 4 by default."""

import math
import time
from pathlib import Path

import dask
import numpy as np
import rasterio
import rasterio.shutil

from benchmarks import scenes
from benchmarks.harness import Setting, table
from tiledfusion.readers.rasters.source import open_file
from tiledfusion.scene.raster import Raster
from tiledfusion.survey.look import survey_of

_TILED = {"tiled": True, "blockxsize": 512, "blockysize": 512}
_LAYOUTS = {
    "uncompressed": _TILED,
    "uncompressed strips": {},
    "deflate": {**_TILED, "compress": "deflate", "predictor": 2, "zlevel": 1},
}
_JPEG_2000 = {"driver": "JP2OpenJPEG", "quality": 100, "reversible": True}


def write_repeated(source: Path, path: Path, side: int, layout: dict) -> None:
    with rasterio.open(source) as dataset:
        period = dataset.read()
        profile = {key: dataset.profile[key] for key in ("count", "dtype", "crs", "transform")}
    repeats = math.ceil(side / period.shape[1])
    with rasterio.open(path, "w", "GTiff", side, side, **profile, **layout) as dataset:
        dataset.write(np.tile(period, (1, repeats, repeats))[:, :side, :side])


def _row(name: str, path: Path) -> list[str]:
    """With one thread, and the file in the page cache."""
    image = Raster.of(open_file(str(path)).to_array(), "MS")
    began, read = time.process_time(), _bytes_read()
    with dask.config.set(scheduler="synchronous"):
        survey_of(image).compute()
    seconds, read = time.process_time() - began, _bytes_read() - read
    size = path.stat().st_size
    return [name, f"{image.data.shape[1]:,}²", f"{seconds:.2f}", f"{read / size:.0%}"]


def _bytes_read() -> int:
    return int(Path("/proc/self/io").read_text().split()[1])


def run(setting: Setting) -> None:
    _, source = scenes.build(setting.folder, 2048, "plain")
    side, path, rows = setting.size * 5 // 4, setting.folder / "survey-ms.tif", []
    for name, layout in _LAYOUTS.items():
        write_repeated(source, path, side, layout)
        rows.append(_row(name, path))
    write_repeated(source, path, setting.size // 2, _TILED)  # it is slow to encode
    rasterio.shutil.copy(path, path.with_suffix(".jp2"), **_JPEG_2000)
    rows.append(_row("JPEG 2000", path.with_suffix(".jp2")))
    for written in (path, path.with_suffix(".jp2")):
        written.unlink()
    table(["MS", "size", "CPU time, s", "share of the file read"], rows)

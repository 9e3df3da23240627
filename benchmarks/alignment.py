"""The time of matching a sensor-level scene of 40,000 pixels a side, as a share of its map's."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT

import tiledfusion as tf
from benchmarks import scenes
from benchmarks.harness import Setting, table, timed
from benchmarks.mapping import fuse_and_map
from tiledfusion.geometry.window import Window
from tiledfusion.graphs.computing import using
from tiledfusion.mapping.alignment.matching import matched_points
from tiledfusion.mapping.ground.frames import degrees
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.mapping.ortho.map_plan import MapPlan
from tiledfusion.scene.raster import Raster

_SHIFT = (40, -60)  # pixels. The scene repeats every 800, so a far larger one has a lookalike
_COARSER = 20  # times, as Sentinel-2 is


def _coarser(fine: Path, path: Path) -> Path:
    with rasterio.open(fine) as source:
        a, _, c, _, e, f = tuple(source.transform)[:6]
        height, width = (size // _COARSER for size in source.shape)
        grid = {"transform": Affine(a * _COARSER, 0, c, 0, e * _COARSER, f)}
        with WarpedVRT(
            source, resampling=Resampling.average, height=height, width=width, **grid
        ) as coarse:
            rasterio.shutil.copy(coarse, path, driver="GTiff", tiled=True)
    return path


def run(setting: Setting) -> None:
    inputs = setting.scene("sensor", 40_000)
    dem = scenes.hills_under(inputs[0])
    mapping = timed(fuse_and_map(setting, inputs, dem, "--overwrite")).seconds
    coarse = _coarser(setting.output, setting.folder / "coarse-reference.tif")

    pan = Raster.of(tf.open_scene(*inputs)[0], "pan")
    displaced = replace(pan, grid=pan.grid.window(Window.of(*pan.grid.shape, *_SHIFT)))
    plan_for, rows = partial(MapPlan.of, dem=dem, geoid="none"), []
    for name, reference in (("its own map", setting.output), ("20 times as coarse", coarse)):
        started = time.perf_counter()
        with using(threads=setting.threads):
            matches = matched_points(displaced, reference, plan_for)
        seconds = time.perf_counter() - started
        ground = np.array([matches.lon, matches.lat])
        true = Placement.of(pan.grid).to_pixels(ground, degrees(), matches.height)
        error = np.hypot(*(true - matches.pixels).mean(axis=1))
        share = f"{seconds / mapping:.1%} of {mapping:.0f} s"
        points = f"{matches.lon.size} of {matches.tried}"
        rows.append([name, f"{seconds:.1f}", share, points, f"{error:.2f}"])
    setting.output.unlink()
    coarse.unlink()
    table(["reference", "matching, s", "share of the map", "points", "error, pixels"], rows)

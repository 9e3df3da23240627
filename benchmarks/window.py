"""A 256² window of a 200,000² scene, beside the same window of a small scene.

Both are sparse files, with real ground wherever the run reads.
"""

import resource
import statistics
from itertools import product
from pathlib import Path

import rasterio

from benchmarks import scenes
from benchmarks.harness import Setting, table, timed
from tiledfusion.calibration.sample import SITE, SITES_A_SIDE

SMALL, FULL, HUGE = 4096, 40_000, 200_000
LARGE_BLOCK = 4096
_RATIO = 4


def _sparse_scene(folder: Path, sources: list[Path], side: int, block: int = 512) -> list[Path]:
    """Files that hold ground only under the window and where the calibration samples."""
    sites = [int((k + 0.5) * side / SITES_A_SIDE) // SITE * SITE for k in range(SITES_A_SIDE)]
    places = [(0, 0, 2048), *((top, left, SITE) for top, left in product(sites, sites))]
    paths = [folder / f"window-{side}-{block}-{name}.tif" for name in ("pan", "ms")]
    for source, path, ratio in zip(sources, paths, (1, _RATIO), strict=True):
        with rasterio.open(source) as dataset:
            profile, pixels = dataset.profile, dataset.read()
        profile.update(height=side // ratio, width=side // ratio, bigtiff="yes", sparse_ok=True)
        profile.update(tiled=True, blockxsize=block, blockysize=block, compress="deflate")
        with rasterio.open(path, "w", **profile) as dataset:
            for place in places:
                top, left, size = (value // ratio for value in place)
                ground = pixels[:, top % pixels.shape[1] :, left % pixels.shape[2] :]
                window = ((top, top + size), (left, left + size))
                dataset.write(ground[:, :size, :size], window=window)
    return paths


def _cost(command: list) -> tuple[float, float, float]:
    """Seconds, seconds of CPU time, and gigabytes."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    cost = timed(command)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return cost.seconds, cpu, cost.gigabytes


def run(setting: Setting) -> None:
    sources = scenes.build(setting.folder, 2048, "plain")
    inputs = [_sparse_scene(setting.folder, sources, side) for side in (SMALL, HUGE)]
    rows = []
    for tile in (1024, 128):
        options = ["--window", "0,0,256,256", "--tile", tile, "--overwrite"]
        commands = [setting.fuse(files, *options) for files in inputs]
        timed(commands[0])  # compiles the kernels
        costs = [[_cost(command) for command in commands] for _ in range(setting.repeats)]
        for index, measure in enumerate(["time, s", "CPU time, s", "peak memory, GB"]):
            small, huge = (statistics.median(each[k][index] for each in costs) for k in range(2))
            rows.append([tile, measure, f"{small:.2f}", f"{huge:.2f}", f"{huge / small:.2f}"])
    files = _sparse_scene(setting.folder, sources, FULL, LARGE_BLOCK)
    cost = _cost(setting.fuse(files, "--window", "0,0,256,256", "--overwrite"))
    in_large_blocks = [[1024, f"{LARGE_BLOCK}² of {FULL:,}²", *(f"{value:.2f}" for value in cost)]]
    setting.output.unlink()
    table(["tile", "median of", f"{SMALL:,}²", f"{HUGE:,}²", "ratio"], rows)
    print()
    table(["tile", "blocks", "time, s", "CPU time, s", "peak memory, GB"], in_large_blocks)

"""Chooses a tile size and a number of workers that fit in a memory limit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from tiledfusion.calibration.sample import recorded_sites
from tiledfusion.engine.batches import STRIP
from tiledfusion.errors import InputError
from tiledfusion.fusion.task import Job
from tiledfusion.geometry.tiles import TilePlan
from tiledfusion.geometry.window import Window
from tiledfusion.scene.pair import Scene

_TILES = (1024, 768, 512, 256)
_LIBRARIES = 380e6  # bytes, with the compiler and the calibration's sample
_CHAIN = (24, 10)  # bytes a pixel for the warps: shared, and added by each band
_BYTES_A_TILE = 30e3  # of graph
_ROWS_KEPT, _KEPT_A_WORKER = 2, 4  # fused tiles, on the way to a map


@dataclass(frozen=True)
class Plan:
    """A tiling and a number of workers, with the peak memory expected of them."""

    tiles: TilePlan
    workers: int
    memory: float  # an estimate, in bytes


def _estimate(scene: Scene, job: Job, tiles: TilePlan, workers: int) -> float:
    """Peak bytes: the libraries, the input chunks, the running tasks and the graph."""
    count = len(scene.names)
    height, width = (max(cuts.sizes) + 2 * cuts.depth for cuts in tiles.pan)
    shared_bytes, band_bytes = job.method.working_bytes
    output_bytes = 2 * job.storage.dtype.itemsize
    if any(job.warps):
        shared_bytes, band_bytes = shared_bytes + _CHAIN[0], band_bytes + _CHAIN[1]
    pixel_bytes = shared_bytes + count * (band_bytes + output_bytes)
    task = height * width * pixel_bytes
    # About four rows of input chunks, or of tiles, are alive across a strip.
    strip = min(sum(tiles.pan[1].sizes), STRIP * tiles.tile)
    inputs = 0.0
    for raster, ratio in ((scene.pan, 1.0), (scene.ms, scene.ratio)):
        data = raster.data
        rows = min(
            2 * max(data.chunksize[1], tiles.tile / ratio) + 2 * tiles.tile / ratio, data.shape[1]
        )
        inputs += rows * max(strip / ratio, data.chunksize[2]) * len(data) * data.dtype.itemsize
    sample = 0
    if job.method.needs_statistics and job.method.reads_sample:
        sites = recorded_sites(scene, job.calibration)
        sample = sum(math.prod(site.shape) for site in sites) * (8 + 14 * count)
    tile_count = tiles.counts[0] * tiles.counts[1]
    return (
        _LIBRARIES
        + inputs
        + max(sample, min(workers, tile_count) * task)
        + _BYTES_A_TILE * tile_count
    )


def _awaiting_resampling(scene: Scene, job: Job, tiles: TilePlan, workers: int) -> float:
    """Bytes of the fused tiles that are kept until every tile of the map over them is made."""
    down, across = tiles.counts
    kept = min(_ROWS_KEPT * min(across, STRIP) + _KEPT_A_WORKER * workers, down * across)
    return kept * tiles.tile**2 * len(scene.names) * job.storage.dtype.itemsize


def choose_plan(
    scene: Scene,
    job: Job,
    tiling: Callable[[int], TilePlan],
    tile: int | None,
    workers: range,
    limit: float | None,
    window: Window,
    is_resampled: bool = False,
) -> Plan:
    """Choose the most workers that fit in `limit` bytes, and then the largest tile.

    `tiling` cuts the scene for a tile side in pan pixels; `tile`, if set, is the only side tried.
    `window` is the part to be fused, and `is_resampled` says that a map is made of it. Raises
    InputError if nothing fits.
    """

    def estimate(tiles: TilePlan, count: int) -> float:
        kept = _awaiting_resampling(scene, job, tiles, count) if is_resampled else 0
        return _estimate(scene, job, tiles, count) + kept

    tilings = [tiling(side) for side in ([tile] if tile else _TILES)]
    plans = [
        Plan(tiles, count, estimate(tiles.around(window), count))
        for count in reversed(workers)
        for tiles in tilings
    ]
    fitting = [plan for plan in plans if limit is None or plan.memory <= limit]
    for plan in fitting:  # the whole scene's tiles if it has a plan, for the same pixels
        if limit is None or estimate(plan.tiles, plan.workers) <= limit:
            return plan
    if fitting:
        return fitting[0]
    least = min(plans, key=lambda plan: plan.memory)
    assert limit is not None
    raise InputError(
        f"The run does not fit in {limit / 1e6:.0f} MB of memory: even {least.workers} "
        f"worker{'s' * (least.workers > 1)} on tiles of {least.tiles.tile} pixels would need about "
        f"{least.memory / 1e6:.0f} MB. Raise --memory-limit, or lower --tile or --workers."
    )

"""Chooses a tile size and a number of workers that fit in a memory limit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from tiledfusion.calibration.sample import recorded_sites
from tiledfusion.engine.batches import MAP_STRIP, STRIP
from tiledfusion.errors import InputError
from tiledfusion.fusion.task import Job
from tiledfusion.geometry.tiles import TilePlan
from tiledfusion.geometry.window import Window
from tiledfusion.scene.data_types import WORKING
from tiledfusion.scene.pair import Scene

_TILES = (1024, 768, 512, 256)
_LIBRARIES = 380e6  # bytes, with the compiler and the calibration's sample
_CHAIN = (24, 10)  # bytes a pixel for the warps: shared, and added by each band
_BYTES_A_TILE = 30e3  # of graph
# From the peaks of `python -m benchmarks memory_limit full_map`:
_ROWS_KEPT = 2  # of fused tiles across a strip, on the way to a map
_FLOATS_A_VALUE = 8  # bytes: a map's tile as it is resampled, and a copy to convert it
_STORED_COPIES = 5  # of a part: its pixels, GDAL's blocks, and the file as it grows and is read
_DECODED_COPIES = 10  # of a part, where an overview is made from four that are read back


@dataclass(frozen=True)
class Plan:
    """A tiling and a number of workers, with the peak memory expected of them."""

    tiles: TilePlan
    workers: int
    memory: float  # an estimate, in bytes


@dataclass(frozen=True)
class MapLoad:
    """The map that is made of the fused tiles."""

    shape: tuple[int, int]
    tile: int  # its side, in the map's pixels
    tile_count: int
    reach: int  # about the same side in fused pixels; or in their blocks, for a coarse map
    working: float  # bytes in a task, beside its pixels


@dataclass(frozen=True)
class OutputLoad:
    """How the result is written."""

    itemsize: int
    block: int = 1  # a part's side is a multiple of it
    decodes_parts: bool = False  # for its overviews
    at_end: float = 0  # bytes, to convert the whole image to its format


def _estimate(scene: Scene, job: Job, tiles: TilePlan, workers: int, for_map: float) -> float:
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
        + max(sample, min(workers, tile_count) * task + for_map)
        + _BYTES_A_TILE * tile_count
    )


def _for_map(bands: int, tiles: TilePlan, workers: int, load: MapLoad, output: OutputLoad) -> float:
    """Bytes that a map adds: its own tasks and graph, and the fused tiles that wait for them."""
    down, across = tiles.counts
    under_a_tile = (math.sqrt(2) * load.reach / tiles.tile + 1) ** 2  # at most, if it is turned
    kept = min(_ROWS_KEPT * min(across, MAP_STRIP) + under_a_tile * workers, down * across)
    fused_pixels = math.prod(min(tiles.tile, sum(cuts.sizes)) for cuts in tiles.pan)

    side = math.ceil(load.tile / output.block) * output.block
    values = bands * math.prod(min(side, size) for size in load.shape)
    copies = _DECODED_COPIES if output.decodes_parts else _STORED_COPIES
    resampling = load.working + values * WORKING.dtype.itemsize
    storing = values * (_FLOATS_A_VALUE + copies * output.itemsize)
    return (
        kept * fused_pixels * bands * WORKING.dtype.itemsize
        + min(workers, load.tile_count) * max(resampling, storing)
        + _BYTES_A_TILE * load.tile_count
    )


def choose_plan(
    scene: Scene,
    job: Job,
    tiling: Callable[[int], TilePlan],
    tile: int | None,
    workers: range,
    limit: float | None,
    window: Window,
    output: OutputLoad,
    map_load: MapLoad | None = None,
) -> Plan:
    """Choose the most workers that fit in `limit` bytes, and then the largest tile.

    `tiling` cuts the scene for a tile side in pan pixels; `tile`, if set, is the only side tried.
    `window` is the part to be fused, and `map_load` the map that is made of it. Raises
    InputError if nothing fits.
    """

    def estimate(tiles: TilePlan, count: int) -> float:
        for_map = _for_map(len(scene.names), tiles, count, map_load, output) if map_load else 0
        # Added, since the allocator keeps much of what the tiles took.
        return _estimate(scene, job, tiles, count, for_map) + output.at_end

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
    if _LIBRARIES + output.at_end > limit > _LIBRARIES:
        raise InputError(
            f"The run does not fit in {limit / 1e6:.0f} MB of memory: converting the image to its "
            f"format would need about {least.memory / 1e6:.0f} MB. Raise --memory-limit, or write "
            "a GeoTIFF."
        )
    raise InputError(
        f"The run does not fit in {limit / 1e6:.0f} MB of memory: even {least.workers} "
        f"worker{'s' * (least.workers > 1)} on tiles of {least.tiles.tile} pixels would need about "
        f"{least.memory / 1e6:.0f} MB. Raise --memory-limit, or lower --tile or --workers."
    )

"""A bounded sample of a scene. It depends on the scene alone, never on chunks or tiles."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from tiledfusion.calibration.record import Calibration
from tiledfusion.engine import cluster
from tiledfusion.engine.blocks import compute_blocks
from tiledfusion.errors import EmptyScene
from tiledfusion.geometry.axes import Axis
from tiledfusion.geometry.window import Window
from tiledfusion.readers.rasters import kept_chunks
from tiledfusion.scene.excerpt import Excerpt, is_empty
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import Raster

WHOLE_UP_TO = 2048  # pan pixels a side
SITE = 512
SITES_A_SIDE = 4
MARGIN = 32  # pan pixels of MS read round a site, for the shift


def _spans(covered: range, count: int) -> list[range]:
    if len(covered) <= WHOLE_UP_TO:
        return [covered]
    starts = set()
    for index in range(count):
        # On a multiple of the size, a site lies within one block of most files.
        start = int(covered.start + (index + 0.5) * len(covered) / count) // SITE * SITE
        starts.add(min(max(start, covered.start), covered.stop - SITE))
    return [range(start, start + SITE) for start in sorted(starts)]


def even_sites(scene: Scene, count: int = SITES_A_SIDE) -> list[Window]:
    """Evenly spread windows, or the whole image if it is small."""
    rows, columns = (_spans(covered, count) for covered in scene.layout.covered)
    return [Window(*spans) for spans in product(rows, columns)]


def _read(scene: Scene, windows: list[Window]) -> list[Excerpt]:
    with kept_chunks.sampling():
        excerpts = cluster.compute(*(scene.excerpt(window, MARGIN) for window in windows))
    return [excerpt for excerpt in excerpts if excerpt.has_values]


def _any_valid(block: np.ndarray, nodata: float | None) -> np.ndarray:
    return np.full((1, 1, 1), not is_empty(block, nodata))


def _occupied(raster: Raster, steps: list[int]) -> np.ndarray:
    blocks = raster.data.rechunk((-1, *steps))
    flags = blocks.map_blocks(_any_valid, raster.nodata, chunks=(1, 1, 1), dtype=bool)
    occupied = np.zeros(flags.numblocks[1:], bool)
    for index, flag in compute_blocks(flags):
        occupied[index] = flag.item()
    return occupied


def _scan(scene: Scene) -> list[Window]:
    """Sites among those where both images have a valid pixel. This reads the whole scene."""
    steps = [math.ceil(SITE / axis.ratio) for axis in scene.layout.axes]
    pan, ms = _occupied(scene.pan, [SITE, SITE]), _occupied(scene.ms, steps)
    windows = []
    for top, left in (SITE * np.argwhere(pan)).tolist():
        window = Window.of(SITE, SITE, top, left).overlap(scene.layout.covered)
        rows, columns = (
            range(part.start // step, (part.stop - 1) // step + 1)
            for part, step in zip(map(Axis.ms_under, scene.layout.axes, window), steps, strict=True)
        )
        if all(window) and ms[Window(rows, columns).slices].any():
            windows.append(window)
    return windows[:: max(1, len(windows) // SITES_A_SIDE**2)]


def unusual_sites(scene: Scene, excerpts: list[Excerpt]) -> list[list[int]] | None:
    """For the calibration to keep, so that a method's statistics find the valid ground too."""
    windows = [excerpt.pan_window for excerpt in excerpts]
    if set(windows) <= set(even_sites(scene)):
        return None
    kept = windows[:: math.ceil(len(windows) / SITES_A_SIDE**2)]
    return [[*window.corner, *window.shape] for window in kept]


def recorded_sites(scene: Scene, calibration: Calibration) -> list[Window]:
    if calibration.sites is None or calibration.shape != scene.pan.grid.shape:
        return even_sites(scene)
    return [Window.of(height, width, top, left) for top, left, height, width in calibration.sites]


def read_sample(scene: Scene, is_enough: Callable[[list[Excerpt]], bool]) -> list[Excerpt]:
    """The usual sites, and more where those have too little valid or textured ground."""
    first = even_sites(scene)
    excerpts = _read(scene, first)
    if len(first) > 1 and not (excerpts and is_enough(excerpts)):
        more = [window for window in even_sites(scene, 2 * SITES_A_SIDE) if window not in first]
        excerpts += _read(scene, more)
        excerpts = excerpts or _read(scene, _scan(scene))
    if not excerpts:
        raise EmptyScene(
            f"No valid pixel is shared by the {scene.pan.label} and the {scene.ms.label}: the "
            "scene is all nodata. Check the nodata value."
        )
    return excerpts

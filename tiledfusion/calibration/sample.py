"""A bounded sample of a scene. It depends on the scene alone, never on chunks or tiles."""

import math
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import Any

import numpy as np
from dask.delayed import Delayed

from tiledfusion.calibration.record import Calibration
from tiledfusion.engine import cluster
from tiledfusion.engine.blocks import compute_blocks
from tiledfusion.errors import EmptyScene
from tiledfusion.geometry.axes import Axis, cells_under
from tiledfusion.geometry.window import Window
from tiledfusion.graphs import computing
from tiledfusion.readers.rasters import kept_chunks
from tiledfusion.scene.excerpt import Excerpt, is_empty
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import Raster
from tiledfusion.survey.account import Cover, Survey, spread_squares
from tiledfusion.survey.look import survey_of
from tiledfusion.survey.sites import accounts_of

WHOLE_UP_TO = 2048  # pan pixels a side
SITE = 512
SITES_A_SIDE = 4
MARGIN = 32  # pan pixels of MS read round a site, for the shift
_LARGE_CHUNK = 64 << 20  # bytes. Decoding takes three times that, which each thread would add


# The most sites that are added for a kind of ground. Shifts and colours are learnt from land, and
# the others only count in the scene's levels.
_SOUGHT = {Cover.LAND: 4, Cover.WATER: 1, Cover.PALE: 1}
_LEAST_SHARE = 0.01  # of the scene, for those others to be sought
_ENOUGH = 0.5  # the even sites will do if they have this much of what the added ones would


def _site_from(start: int, covered: range) -> range:
    start = max(min(start, covered.stop - SITE), covered.start)
    return range(start, min(start + SITE, covered.stop))


def _spans(covered: range) -> list[range]:
    if len(covered) <= WHOLE_UP_TO:
        return [covered]
    centres = (covered.start + (k + 0.5) * len(covered) / SITES_A_SIDE for k in range(SITES_A_SIDE))
    # On a multiple of the size, a site lies within one block of most files.
    return list(dict.fromkeys(_site_from(int(at) // SITE * SITE, covered) for at in centres))


def even_sites(scene: Scene) -> list[Window]:
    """Evenly spread windows, or the whole image if it is small."""
    return [Window(*spans) for spans in product(*map(_spans, scene.layout.covered))]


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
    """Sites among those where both images have a valid pixel. This reads the whole scene.

    It is for valid ground so small that a survey misses it, and would call the scene empty.
    """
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
    return windows[:: max(1, math.ceil(len(windows) / SITES_A_SIDE**2))]


def unusual_sites(scene: Scene, excerpts: list[Excerpt]) -> list[list[int]] | None:
    """For the calibration to keep, so that a method's statistics find the valid ground too."""
    windows = [excerpt.pan_window for excerpt in excerpts]
    if set(windows) <= set(even_sites(scene)):
        return None
    return [[*window.corner, *window.shape] for window in windows]


def recorded_sites(scene: Scene, calibration: Calibration) -> list[Window]:
    if calibration.sites is None or calibration.shape != scene.pan.grid.shape:
        return even_sites(scene)
    return [Window.of(height, width, top, left) for top, left, height, width in calibration.sites]


@dataclass(frozen=True)
class Sample:
    """What was read of a scene."""

    excerpts: list[Excerpt]
    # Each one's share of the scene, if they differ: sites that were sought out stand for less.
    weights: list[float] | None = None
    survey: Survey | None = None  # of a large scene


def _with_values(excerpts: Iterable[Excerpt]) -> list[Excerpt]:
    return [excerpt for excerpt in excerpts if excerpt.has_values]


def _read(scene: Scene, windows: list[Window], *others: Delayed) -> tuple[Any, ...]:
    largest = max(
        math.prod(image.data.chunksize) * image.data.itemsize for image in (scene.pan, scene.ms)
    )
    is_one_by_one = largest > _LARGE_CHUNK and not cluster.active_client()
    with kept_chunks.sampling(), cluster.alone() if is_one_by_one else nullcontext():
        excerpts, *results = computing.compute(scene.excerpts(windows, MARGIN), *others)
    return *excerpts, *results


def _cells_to_survey(scene: Scene) -> Window:
    """The whole MS, unless most of it lies beside the pan."""
    whole, used = (
        Window.of(*scene.ms.data.shape[1:]),
        cells_under(scene.layout.axes, scene.layout.covered),
    )
    return whole if 2 * math.prod(used.shape) > math.prod(whole.shape) else used


def _centres(scene: Scene, survey: Survey) -> list[np.ndarray]:
    """The pan's rows, and its columns, on which the survey's places lie."""
    places = zip(
        scene.layout.axes, _cells_to_survey(scene), (survey.rows, survey.columns), strict=True
    )
    return [axis.ms_centres()[surveyed.start + cells] for axis, surveyed, cells in places]


def _lie_in(centres: list[np.ndarray], window: Window) -> np.ndarray:
    rows, columns = (
        (at >= span.start) & (at < span.stop) for at, span in zip(centres, window, strict=True)
    )
    return np.outer(rows, columns)


def _sites_of(scene: Scene, survey: Survey, kind: Cover, usual: list[Window]) -> list[Window]:
    """Sites that are full of a kind of ground, unless the usual ones have as much as they could."""
    covered, centres = scene.layout.covered, _centres(scene, survey)
    wanted = survey.account.typical_of(kind) & _lie_in(centres, covered)
    # One more place is counted in each site, since one alone may be chance.
    in_sites = [wanted[_lie_in(centres, site)] for site in usual]
    if sum(places.sum() / (places.size + 1) for places in in_sites) >= _SOUGHT[kind]:
        return []
    rows, columns = (at.astype(int) for at in centres)
    corners = spread_squares(rows, columns, wanted, SITE, _SOUGHT[kind])
    return list(dict.fromkeys(Window(*map(_site_from, corner, covered)) for corner in corners))


def _completed(scene: Scene, even: list[Excerpt], survey: Survey) -> Sample:
    """The even sites, and others for the kinds of ground that they miss."""
    ground = max(np.sum(survey.kinds > Cover.CONSTANT), 1)
    shares = {kind: survey.account.typical_of(kind).sum() / ground for kind in _SOUGHT}
    usual = [excerpt.pan_window for excerpt in even]
    offered = {
        kind: _sites_of(scene, survey, kind, usual)
        for kind in _SOUGHT
        if kind == Cover.LAND or shares[kind] > _LEAST_SHARE
    }
    unread = [site for site in dict.fromkeys(chain(*offered.values())) if site not in usual]
    others = _with_values(_read(scene, unread))
    if not (even and others):
        return Sample(even + others)

    # The survey only proposes. What a site holds is judged on its own pixels.
    sites = usual + [excerpt.pan_window for excerpt in others]
    accounts = dict(zip(sites, accounts_of(even + others), strict=True))

    def amount(kind: Cover, among: list[Window]) -> int:
        return sum(accounts[site].typical_of(kind).sum() for site in among if site in accounts)

    def share(kind: Cover, among: list[Window]) -> float:
        ground = sum(np.sum(accounts[site].kinds > Cover.CONSTANT) for site in among)
        return amount(kind, among) / max(ground, 1)

    added: dict[Window, float] = {}
    for kind, proposed in offered.items():
        if amount(kind, usual) < _ENOUGH * amount(kind, proposed):
            new = [site for site in proposed if site in accounts and site not in usual]
            # They stand for as much of the scene as brings their kind up to its share.
            before, gain = share(kind, usual), share(kind, new) - share(kind, usual)
            weight = np.clip((shares[kind] - before) / gain, 0, 1) if gain > 0 else 0
            added |= {site: added.get(site, 0) + float(weight) / len(new) for site in new}
    if not added:
        return Sample(even)
    excerpts = even + [excerpt for excerpt in others if excerpt.pan_window in added]
    rest = max(1 - sum(added.values()), 0) / len(even)
    return Sample(excerpts, [added.get(excerpt.pan_window, rest) for excerpt in excerpts])


def read_part(scene: Scene, calibration: Calibration, region: Window) -> Sample:
    """Without a survey: a calibration's own sites, or even ones if only a region is wanted."""
    region = region.overlap(scene.layout.covered)
    if region == scene.layout.covered:
        sites = recorded_sites(scene, calibration)
    else:
        sites = [Window(*spans) for spans in product(*map(_spans, region)) if all(spans)]
    return Sample(_with_values(_read(scene, sites)))


def read_sample(scene: Scene) -> Sample:
    """Evenly spread sites, and more where a survey finds ground that those miss."""
    sites = even_sites(scene)
    if len(sites) == 1:
        sample = Sample(_with_values(_read(scene, sites)))
    else:
        look = survey_of(scene.ms.window(_cells_to_survey(scene)))
        *even, survey = _read(scene, sites, look)  # together, so that they share their blocks
        sample = _completed(scene, _with_values(even), survey)
        if not sample.excerpts:
            sample = Sample(_with_values(_read(scene, _scan(scene))))
        sample = replace(sample, survey=survey)
    if not sample.excerpts:
        raise EmptyScene(
            f"No valid pixel is shared by the {scene.pan.label} and the {scene.ms.label}: the "
            "scene is all nodata. Check the nodata value."
        )
    return sample

"""Each band's shift as a smooth field, measured at the nodes of a coarse grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from tiledfusion.calibration.registration.clouds import CloudScreen
from tiledfusion.calibration.registration.estimate import Estimate, starting_shifts, trust_in
from tiledfusion.calibration.registration.fitting import CAPTURE_RANGE, correlations, refine
from tiledfusion.calibration.registration.patches import Patches
from tiledfusion.calibration.registration.repetition import Repeat
from tiledfusion.calibration.surface import robust_surface
from tiledfusion.calibration.warp_chain import REACH, with_pan_warped
from tiledfusion.engine.blocks import compute_blocks
from tiledfusion.engine.overlap import as_block, map_tiles
from tiledfusion.engine.progress import progress_bar
from tiledfusion.geometry.fields import Field, Warp
from tiledfusion.geometry.tiles import TilePlan
from tiledfusion.geometry.window import Window
from tiledfusion.scene.excerpt import Excerpt
from tiledfusion.scene.pair import Scene

_ENOUGH_NODES, _MOST_NODES = 32, 128  # a side
_TILE = 1024
_RELIEF = 0.5  # pan pixels by which a field bends from one node to the next
_LAST_STEP = 0.25  # pan pixels; a match is then within about 0.05 of where it would settle
_MOST_REFINEMENTS = 3
_SETTLED = 1.0  # pan pixels; a refinement that moves the field less is the last

Spans = tuple[list[range], list[range]]  # the pan rows, and columns, of the nodes' patches


def patch_side(ratio: float) -> int:
    return max(96, round(28 * ratio))


def _node_spans(scene: Scene, side: int, spacing: float) -> Spans:
    def along(covered: range) -> list[range]:
        length = min(side, len(covered))
        count = int(np.clip((len(covered) - length) / spacing + 1.5, 1, _MOST_NODES))
        starts = np.linspace(covered.start, covered.stop - length, count).round().astype(int)
        return [range(start, start + length) for start in starts.tolist()]

    rows, columns = scene.layout.covered
    return along(rows), along(columns)


@dataclass(frozen=True)
class _NodeMatcher:
    spans: Spans
    band_shifts: NDArray  # (band, dy or dx)
    sigmas: list[float]
    saturation: Sequence[float]
    repeat: Repeat
    screen: CloudScreen | None
    warp: Warp | None = None  # the drift known so far, which is taken out before measuring

    @property
    def shift(self) -> tuple[float, float]:
        return tuple(self.band_shifts.mean(axis=0))

    def __call__(self, excerpt: Excerpt | None, core: Window, bands: range) -> NDArray:
        """The (node, shift of each band, weight of each band) of the nodes centred in a tile."""
        in_tile = [
            [i for i, span in enumerate(spans) if span[len(span) // 2] in part]
            for spans, part in zip(self.spans, core, strict=True)
        ]
        nodes = list(product(*in_tile))
        if excerpt is None or not nodes:
            return as_block([])
        if self.screen:
            excerpt = self.screen.applied_to(excerpt)
        if self.warp:
            excerpt = with_pan_warped(excerpt, self.warp)
        places = [(excerpt, Window(self.spans[0][i], self.spans[1][j])) for i, j in nodes]
        patches = Patches.of(places, self.saturation, self.repeat, self.shift)
        scores = correlations(patches, np.array(self.shift))
        starts = starting_shifts(scores, patches.ratios) + self.shift
        shifts, weights = zip(*self._matched(patches, starts), strict=True)
        return as_block(list(zip(nodes, np.stack(shifts, 1), np.stack(weights, 1), strict=True)))

    def _matched(self, patches: Patches, starts: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        """Each band's shifts and weights. The bands drift together, so each starts the next."""
        drift = np.full(starts.shape[1:], np.inf)
        for band, (start, shift) in enumerate(zip(starts, self.band_shifts, strict=True)):
            agrees = np.abs(shift + drift - start).max(axis=1, keepdims=True) < patches.ratio / 4
            start = np.where(agrees, shift + drift, start)
            match = refine(patches, band, start, self.sigmas[band], "separate", _LAST_STEP)
            trust = trust_in(match.fits, match.cells)
            drift = np.where(trust[:, None] == 1, match.shifts - shift, drift)
            yield match.shifts, trust * match.fits / (1.1 - match.fits)


def _run(
    scene: Scene, matcher: _NodeMatcher, label: str, progress: bool
) -> tuple[NDArray, NDArray]:
    """The shifts as (band, dy or dx, row, column), and their weights as (band, row, column)."""
    rows, columns = matcher.spans
    margin = max(len(rows[0]), len(columns[0])) // 2 + 1
    if matcher.warp:
        margin += int(matcher.warp.largest) + REACH
    displacement = np.abs(matcher.shift).max() + CAPTURE_RANGE
    plan = TilePlan.of(scene.layout.axes, _TILE, margin, displacement)
    tiles = map_tiles(scene, plan, matcher, "drift", all_bands=True, summary=True)

    shifts = np.zeros((len(matcher.sigmas), 2, len(rows), len(columns)))
    weights = np.zeros((len(matcher.sigmas), len(rows), len(columns)))
    with progress_bar(label, tiles.npartitions, progress) as bar:
        for _, found in compute_blocks(tiles, on_block=bar.update):
            for (row, column), measured, weight in found.item():
                shifts[..., row, column], weights[:, row, column] = measured, weight
    return shifts, weights


def _surfaces(offsets: NDArray, weights: NDArray, finest: float) -> tuple[NDArray, NDArray]:
    """The drift common to the bands, and what each band adds to it.

    Relief and motion move the bands together; what is left to a band varies slowly.
    """
    total = weights.sum(axis=0)
    pooled = (offsets * weights[:, None]).sum(axis=0) / np.maximum(total, 1e-9)
    common = robust_surface(pooled, total / len(weights), finest)
    by_band = [
        robust_surface(band_offsets - pooled, band_weights, finest=2)
        for band_offsets, band_weights in zip(offsets, weights, strict=True)
    ]
    return common, np.array(by_band)


def _field(spans: Spans, values: NDArray) -> Field:
    nodes = []
    for axis, along in enumerate(spans):
        centres = [(span.start + span.stop - 1) / 2 for span in along]
        if len(centres) == 1:  # a field needs two nodes an axis
            centres.append(centres[0] + len(along[0]))
            values = values.repeat(2, axis=axis + 1)
        nodes.append(np.array(centres))
    return Field(nodes[0], nodes[1], values)


def _has_relief(field: Field) -> bool:
    bends = (np.abs(np.diff(field.values, 2, axis)).max(initial=0) for axis in (1, 2))
    return max(bends) > _RELIEF


def measure_drift(
    scene: Scene,
    estimates: Sequence[Estimate],
    saturation: Sequence[float],
    repeat: Repeat,
    screen: CloudScreen | None,
    progress: bool,
) -> tuple[list[list[float]], NDArray, bool]:
    """The nodes' rows and columns, the drifts, and whether the scene has relief.

    The drifts are (band, dy or dx, row, column), beyond each band's shift.
    """
    side = patch_side(scene.ratio * max(repeat))
    # Patches overlap only where the scene would otherwise have few nodes.
    is_small = min(map(len, scene.layout.covered)) < _ENOUGH_NODES * side
    spans = _node_spans(scene, side, 0.75 * side if is_small else side)
    band_shifts = np.array([estimate.shift for estimate in estimates])
    sigmas = [estimate.sigma for estimate in estimates]
    matcher = _NodeMatcher(spans, band_shifts, sigmas, saturation, repeat, screen)
    shifts, weights = _run(scene, matcher, "measuring drift", progress)
    common, by_band = _surfaces(shifts - band_shifts[..., None, None], weights, finest=1)
    field = _field(spans, common)

    # A slope smears the match within a patch, and smoothing lowers a summit. So the pan is warped
    # by the field so far, and what remains is measured on smaller, closer patches.
    has_relief = _has_relief(field)
    for _ in range(_MOST_REFINEMENTS if has_relief else 0):
        spans = _node_spans(scene, 2 * side // 3, side / 3)
        warp = Warp.of_drift([field.rows, field.columns], field.values)
        matcher = replace(matcher, spans=spans, warp=warp)
        shifts, weights = _run(scene, matcher, "following relief", progress)
        common, by_band = _surfaces(shifts - band_shifts[..., None, None], weights, finest=0.8)
        remainder = _field(spans, common)
        so_far = field.displacements(remainder.rows, remainder.columns)
        field = replace(remainder, values=so_far + remainder.values)
        if remainder.largest < _SETTLED:
            break

    drifts = np.array([field.values + _field(spans, values).values for values in by_band])
    return [field.rows.tolist(), field.columns.tolist()], drifts, has_relief

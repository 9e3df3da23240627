"""Runs several methods on one window, and gathers their indices, times and pictures."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tiledfusion.calibration.options import Known
from tiledfusion.calibration.record import Calibration
from tiledfusion.fusion import pansharpen as fusion
from tiledfusion.methods.base import Method
from tiledfusion.methods.bth import Bth
from tiledfusion.methods.ratio import Cubic
from tiledfusion.quality import faults
from tiledfusion.quality.assessment import against_inputs, against_reference, matching_bands
from tiledfusion.quality.close_ups import Disagreement, Square
from tiledfusion.quality.pictures import Display, difference_picture, rgb_positions
from tiledfusion.quality.simulation import wald
from tiledfusion.scene.labelling.bands import bands_of
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import Raster, with_nan

_OVERVIEW_SIDE = 700  # pixels a side, at most
_DIFFERENCE_SIDE = 256  # pixels a side of the picture of the error, at most
_STRIP = 128  # rows that are coloured at a time
DIFFERENCE_SCALE = 20 / 255  # of the peak, as in the paper


@dataclass(frozen=True)
class Outcome:
    """One method's indices and time, and its pictures as PNG."""

    method: Method
    scores: dict[str, float]
    close_ups: list[bytes]
    difference: bytes
    excused: list[str]  # the keys of figures that the inputs put over their limit


@dataclass(frozen=True)
class InputPictures:
    """The pan or the MS as PNG: whole, and at each close-up's place."""

    overview: bytes
    close_ups: list[bytes]


@dataclass(frozen=True)
class Comparison:
    """Everything that the report shows."""

    has_reference: bool
    difference_limit: float
    unit: str  # of that limit
    shape: tuple[int, int]
    squares: list[Square]  # the close-ups' places in the window
    shown_bands: list[str]  # as red, green and blue
    pan: InputPictures
    ms: InputPictures  # interpolated
    outcomes: list[Outcome]


def _in_memory(raster: Raster) -> Raster:
    return replace(raster, array=raster.array.copy(data=raster.data.persist()))


def _unit_of(ms: Raster) -> str:
    """Of the stored values: a band's own unit holds only after its scale."""
    units = {band.unit if band.scale == 1 else "" for band in bands_of(ms.array)}
    if len(units) == 1 and (unit := units.pop()):
        return unit
    return "counts" if ms.data.dtype.kind in "iu" else "the MS's own units"


@dataclass(frozen=True)
class _Viewer:
    """Shows images on the pan's grid, all with the stretch that suits one of them."""

    display: Display
    overview: bytes

    @classmethod
    def fitted_to(cls, image: da.Array, raster: Raster) -> "_Viewer":
        step = math.ceil(max(image.shape[1:]) / _OVERVIEW_SIDE)
        sample = image[:, ::step, ::step].compute()  # means would dull the highlights
        display = Display.fitted_to(sample, bands_of(raster.array)).brightened_for(sample)
        means = da.coarsen(np.mean, image, {1: step, 2: step}, trim_excess=True)
        return cls(display, display.picture(means.compute()))

    def colours(self, image: da.Array) -> NDArray:
        colours = np.empty((3, *image.shape[1:]), np.uint8)
        for top in range(0, image.shape[1], _STRIP):
            rows = slice(top, top + _STRIP)
            colours[:, rows] = self.display.colours(image[:, rows].compute())
        return colours

    def close_ups(self, image: da.Array, squares: list[Square]) -> list[bytes]:
        parts = da.compute(*(image[:, *square] for square in squares))
        return [self.display.picture(part) for part in parts]


class _Judge:
    """Scores one method after another. Without a reference, Wald's protocol supplies the truth."""

    def __init__(
        self, scene: Scene, calibration: Calibration, reference: Raster | None, block: int
    ) -> None:
        self._scene, self._calibration, self._block = scene, calibration, block
        self._has_reference = reference is not None
        reduced = wald(scene, calibration)
        self._reduced_scene = Scene.of(reduced.pan.persist(), reduced.ms.persist())
        sigmas = [band.sigma for band in calibration.bands]
        known = Known.of("none", sigmas, None, len(sigmas))
        self._reduced_calibration = fusion.calibrated(self._reduced_scene, None, known)
        self._truth = _in_memory(reference or Raster.of(reduced.reference, "reference"))
        peak = max(band.peak or calibration.peak for band in calibration.bands)
        self.difference_limit = DIFFERENCE_SCALE * peak

    def _difference(self, judged: xr.DataArray) -> bytes:
        truth = self._truth
        middle = [
            slice(max(size - _DIFFERENCE_SIDE, 0) // 2, (size + _DIFFERENCE_SIDE) // 2)
            for size in truth.grid.shape
        ]
        true_values = with_nan(truth.data[:, *middle], truth.nodata).compute()
        error = judged[:, *middle].to_numpy() - true_values[matching_bands(self._scene.ms, truth)]
        return difference_picture(error, self.difference_limit)

    def _excused(self, scores: dict[str, float], fused: da.Array) -> list[str]:
        scene, colours, keys = self._scene, self._calibration.colours, []
        if scores["black"] > faults.BLACK_LIMIT and faults.has_own_black(
            with_nan(scene.ms.data, scene.ms.nodata)
        ):
            keys.append("black")
        if scores["smear"] > faults.SMEAR_LIMIT:
            rgb = rgb_positions(bands_of(scene.ms.array))
            bth = fusion.fuse_scene(scene, Bth(), self._calibration).data[rgb].persist()
            pan = with_nan(scene.pan.data, scene.pan.nodata)
            noise = (colours and colours.pan_noise) or 0
            if faults.smear_on_detail(fused[rgb], bth, pan, noise) <= faults.SMEAR_LIMIT:
                keys.append("smear")
        return keys

    def run(self, method: Method) -> tuple[Outcome, da.Array]:
        """The outcome, still without close-ups, and the fused pixels."""
        scene, calibration, block = self._scene, self._calibration, self._block
        # The reduced scene goes first, so that compiling the kernels is not timed.
        judged = fusion.fuse_scene(self._reduced_scene, method, self._reduced_calibration).persist()
        started = time.perf_counter()
        fused = fusion.fuse_scene(scene, method, calibration).persist()
        scores = {"seconds": time.perf_counter() - started}
        judged = fused if self._has_reference else judged
        scores |= against_reference(Raster.of(judged, "result"), self._truth, scene.ratio, block)
        scores |= against_inputs(Raster.of(fused, "result"), scene, calibration, block)
        excused = self._excused(scores, fused.data)
        return Outcome(method, scores, [], self._difference(judged), excused), fused.data


def compare(
    scene: Scene,
    calibration: Calibration,
    methods: Iterable[Method],
    reference: Raster | None,
    block: int,
) -> Comparison:
    """Fuse the scene by each method, and score and picture the results.

    Only one result is in memory at a time. The close-ups' places are known only after the last
    method, so the tiles under them are fused again.
    """
    scene = replace(scene, pan=_in_memory(scene.pan), ms=_in_memory(scene.ms))
    judge = _Judge(scene, calibration, reference, block)
    pan = with_nan(scene.pan.data, scene.pan.nodata)
    interpolated = fusion.fuse_scene(scene, Cubic(), calibration).data
    grey, colour = _Viewer.fitted_to(pan, scene.pan), _Viewer.fitted_to(interpolated, scene.ms)

    outcomes, disagreement = [], Disagreement(scene.pan.grid.shape)
    for method in methods:
        outcome, fused = judge.run(method)
        outcomes.append(outcome)
        # Interpolation differs from all the others wherever there is detail, which tells little.
        if not isinstance(method, Cubic):
            disagreement.add(colour.colours(fused))
        del fused
    # A disagreement takes two pictures, so the inputs make up for any that are missing.
    if disagreement.count == 0:
        disagreement.add(grey.colours(pan))
    if disagreement.count == 1:
        disagreement.add(colour.colours(interpolated.persist()))
    squares = disagreement.largest()

    def with_close_ups(outcome: Outcome) -> Outcome:
        fused = fusion.fuse_scene(scene, outcome.method, calibration).data
        return replace(outcome, close_ups=colour.close_ups(fused, squares))

    return Comparison(
        has_reference=reference is not None,
        difference_limit=judge.difference_limit,
        unit=_unit_of(scene.ms),
        shape=scene.pan.grid.shape,
        squares=squares,
        shown_bands=[scene.names[channel] for channel in colour.display.channels],
        pan=InputPictures(grey.overview, grey.close_ups(pan, squares)),
        ms=InputPictures(colour.overview, colour.close_ups(interpolated, squares)),
        outcomes=[with_close_ups(outcome) for outcome in outcomes],
    )

"""Runs several methods on one window, and gathers their indices, times and pictures."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tiledfusion import fusion
from tiledfusion.calibration.options import Known
from tiledfusion.calibration.record import Calibration
from tiledfusion.labelled.bands import bands_of
from tiledfusion.labelled.raster import Raster, with_nan
from tiledfusion.methods.base import Method
from tiledfusion.methods.ratio import Cubic
from tiledfusion.quality.assessment import against_inputs, against_reference, matching_bands
from tiledfusion.quality.pictures import Display, png
from tiledfusion.quality.simulation import wald
from tiledfusion.scene import Scene

CLOSE_UP = 160  # pan pixels
_CLOSE_UPS = 3
_DIFFERENCE = 256
DIFFERENCE_SCALE = 20 / 255  # of the peak, as in the paper


@dataclass(frozen=True)
class Outcome:
    method: Method
    scores: dict[str, float]
    close_ups: list[bytes]
    difference: bytes


@dataclass(frozen=True)
class Comparison:
    has_reference: bool
    difference_limit: float
    before: list[bytes]
    outcomes: list[Outcome]


def _in_memory(raster: Raster) -> Raster:
    return replace(raster, array=raster.array.copy(data=raster.data.persist()))


def _busiest(pan: NDArray) -> list[tuple[slice, slice]]:
    """The squares with the most detail."""
    detail = np.nan_to_num(np.abs(pan[1:, 1:] - pan[:-1, :-1]))
    rows, columns = (
        [
            slice(start, start + CLOSE_UP)
            for start in range(0, max(size - CLOSE_UP, 0) + 1, CLOSE_UP)
        ]
        for size in pan.shape
    )
    squares = [(down, across) for down in rows for across in columns]
    return sorted(squares, key=lambda square: -detail[square].sum())[:_CLOSE_UPS]


def _computed(scene: Scene, method: Method, calibration: Calibration) -> xr.DataArray:
    return fusion.fuse_scene(scene, method, calibration).compute()


def compare(
    scene: Scene,
    calibration: Calibration,
    methods: Iterable[Method],
    reference: Raster | None,
    block: int,
) -> Comparison:
    """Without a reference, the indices that need one come from Wald's protocol."""
    scene = replace(scene, pan=_in_memory(scene.pan), ms=_in_memory(scene.ms))
    reduced = wald(scene, calibration)
    small = Scene.of(reduced.pan.persist(), reduced.ms.persist())
    sigmas = [band.sigma for band in calibration.bands]
    small_calibration = fusion.calibrated(small, None, Known.of("none", sigmas, None, len(sigmas)))
    truth = _in_memory(reference or Raster.of(reduced.reference, "reference"))
    true_values = with_nan(truth.data, truth.nodata).compute()[matching_bands(scene.ms, truth)]
    limit = DIFFERENCE_SCALE * max(band.peak or calibration.peak for band in calibration.bands)

    before = _computed(scene, Cubic(), calibration).to_numpy()
    display = Display.fitted_to(before, bands_of(scene.ms.array))
    squares = _busiest(with_nan(scene.pan.data, scene.pan.nodata)[0].compute())
    middle = [
        slice(max(size - _DIFFERENCE, 0) // 2, (size + _DIFFERENCE) // 2)
        for size in truth.grid.shape
    ]

    def close_ups(image: NDArray) -> list[bytes]:
        return [png(display.colours(image[:, *square])) for square in squares]

    outcomes = []
    for method in methods:
        judged = _computed(
            small, method, small_calibration
        )  # first, so that it bears the compiling
        started = time.perf_counter()
        fused = _computed(scene, method, calibration)
        scores = {"seconds": time.perf_counter() - started}
        judged = fused if reference else judged
        scores |= against_reference(Raster.of(judged, "result"), truth, scene.ratio, block)
        scores |= against_inputs(Raster.of(fused, "result"), scene, calibration, block)
        difference = display.difference((judged.to_numpy() - true_values)[:, *middle], limit)
        outcomes.append(Outcome(method, scores, close_ups(fused.to_numpy()), png(difference)))
    return Comparison(reference is not None, limit, close_ups(before), outcomes)

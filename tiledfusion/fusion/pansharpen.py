"""`pansharpen`: from two labelled images to a lazy fused one."""

import json
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import dask
import dask.array as da
import xarray as xr

from tiledfusion import __version__
from tiledfusion.calibration import matching, sample, warp_chain
from tiledfusion.calibration.companions import Selection
from tiledfusion.calibration.measure import measure
from tiledfusion.calibration.options import Known, Shift, Sigma
from tiledfusion.calibration.record import Calibration
from tiledfusion.calibration.registration.estimate import NO_FIT
from tiledfusion.engine.overlap import map_tiles
from tiledfusion.errors import InputError, notify
from tiledfusion.fusion.dates import Series, scene_of
from tiledfusion.fusion.scene_sample import SceneSample
from tiledfusion.fusion.task import Job
from tiledfusion.fusion.waiting import calibration_bar
from tiledfusion.geometry.tiles import TilePlan
from tiledfusion.geometry.window import Window
from tiledfusion.methods import find_method
from tiledfusion.methods.base import Method
from tiledfusion.scene.data_types import WORKING, Storage, storable
from tiledfusion.scene.fit import check_fit, check_peak
from tiledfusion.scene.labelling.readable import with_readable_facts
from tiledfusion.scene.labelling.value_labels import (
    SCENE_SAMPLE,
    STORED_DTYPE,
    STORED_NODATA,
    vouched_for,
)
from tiledfusion.scene.labels import labelled_result
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import PROVENANCE, SOURCE_FILES, Image

DEFAULT_METHOD = "nlvd-robust"
DEFAULT_TILE = 1024
PROVENANCE_VERSION = 1


def pansharpen(
    pan: Image,
    ms: Image,
    method: str = DEFAULT_METHOD,
    *,
    calibration: Calibration | Sequence[Calibration | None] | None = None,
    tile: int = DEFAULT_TILE,
    halo: int | None = None,
    shift: Shift = "auto",
    sigma: Sigma = "auto",
    affine: Any = None,
    nodata: float | None = None,
    dtype: Any = None,
    progress: bool = True,
    **parameters: Any,
) -> xr.DataArray:
    """Fuse a panchromatic image (pan) with coarser multispectral bands (MS), lazily and in tiles.

    Parameters
    ----------
    pan, ms
        From `open_scene`; or rioxarray-style DataArrays, or Datasets with one variable a band.
        Cubes with a time axis, as from odc-stac or stackstac, are fused date by date. NumPy
        arrays are taken to cover the same ground.
    method
        One of those that ``tiledfusion methods`` lists.
    calibration
        The bands' shift and blur, from `calibrate`. With it this call reads no pixel; without,
        it measures them now.
        For a cube: a list with one for each date, where None makes the date nodata, or one for all.
    tile
        A tile's side in pan pixels. One that could not hold its halo is enlarged.
    halo
        Pan pixels of overlap read on each side of a tile. By default, what the method needs.
    shift, sigma, affine, nodata
        As for `calibrate`. Values given here replace those of `calibration`.
    dtype
        Round and clip to this type, and mark nodata with the MS's nodata value.
    progress
        Show a line on standard error if measuring the calibration takes over three seconds.
    **parameters
        The method's parameters, such as ``mu=50``.

    Returns
    -------
    A lazy (band, y, x) array on the pan's grid. Without `dtype` it is float32 with NaN for
    nodata, and `write` stores it in the MS's type. For several dates it is (time, band, y, x),
    and computing one date fuses only that date.

    Examples
    --------
    >>> pan, ms = tf.open_scene("order/")
    >>> fused = tf.pansharpen(pan, ms, "gsa")
    >>> corner = fused[:, :512, :512].compute()  # fuses only the tiles under this window
    >>> tf.write(fused, "fused.tif")
    """
    series = Series.of(pan, ms, nodata)
    scene = series.scenes[0] if series else scene_of(pan, ms, nodata)
    chosen = find_method(method, parameters, len(scene.names))
    check_tiling(tile, halo)
    storage = None if dtype is None else storage_for(scene, dtype)
    known = Known.of(shift, sigma, affine, len(scene.names))
    if storage and calibration is None:
        check_fit(scene.ms, storage.dtype)
    elif storage and isinstance(calibration, Calibration):  # then nothing may be computed
        check_peak(max(_peaks(calibration)), storage.dtype)

    def fuse(scene: Scene, calibration: Any) -> xr.DataArray:
        return fuse_scene(scene, chosen, calibrated(scene, calibration, known), tile, halo, storage)

    if calibration is None and series is not None:
        with calibration_bar(len(series.scenes), progress) as count_date:
            calibration = series.measured(lambda scene: measure(scene, known), count_date)
    elif calibration is None:
        with calibration_bar(1, progress):
            measured = measure(scene, known)
        return with_readable_facts(fuse_scene(scene, chosen, measured, tile, halo, storage))
    if series is None:
        return with_readable_facts(fuse(scene, calibration))
    dates: list[xr.DataArray | None] = []
    for position, of_date in enumerate(series.one_for_each_date(calibration)):
        with series.axis.naming_date(position):
            dates.append(None if of_date is None else fuse(series.scenes[position], of_date))
    return vouched_for(series.stacked(dates))


def check_tiling(tile: int, halo: int | None) -> None:
    """Raise InputError unless `tile` and `halo` are usable numbers of pan pixels."""
    if not isinstance(tile, Integral) or tile < 1:
        raise InputError(f"tile must be a positive number of pan pixels, not {tile!r}.")
    if halo is not None and (not isinstance(halo, Integral) or halo < 0):
        raise InputError(f"halo must be a number of pan pixels, 0 or more, not {halo!r}.")


def storage_for(scene: Scene, dtype: Any = None) -> Storage:
    """The output's type and nodata value: by default the MS's, or else the pan's nodata."""
    stored_dtype, nodata = scene.ms.stored_as
    nodata = scene.pan.stored_as[1] if nodata is None else nodata
    return Storage.of(
        storable(stored_dtype) if dtype is None else dtype, nodata, scene.may_have_gaps
    )


def calibrated(
    scene: Scene, calibration: Calibration | None, known: Known, progress: bool = False
) -> Calibration:
    """Match `calibration` to the scene's bands, or measure one if it is None.

    The values in `known`, which the user set, replace measured ones.
    """
    if calibration is None:
        return measure(scene, known, progress)
    if not isinstance(calibration, Calibration):
        raise InputError("calibration must come from tiledfusion.calibrate or Calibration.load.")
    calibration = matching.for_bands(calibration, scene.names)
    shape = scene.pan.grid.shape
    if known.local and calibration.nodes is None:
        raise InputError(
            "The calibration has no local shift, only one shift a band. Save it again with "
            "--shift local, or leave it out."
        )
    calibration = known.imposed_on(calibration, shape)
    if calibration.shape != shape and any(band.affine or band.drift for band in calibration.bands):
        raise InputError(
            f"The calibration's shifts vary over a pan of shape {calibration.shape}, and this one "
            f"has {shape}. Sharpen the whole scene and slice the result, or calibrate again."
        )
    return calibration


def plan_tiles(scene: Scene, job: Job, tile: int, halo: int | None) -> TilePlan:
    """Cut the scene into tiles. Sizes are in pan pixels; a `halo` of None is derived."""
    ratio = max(axis.ratio for axis in scene.layout.axes)
    displacement = job.displacement
    halo = job.halo(scene.layout.axes) if halo is None else halo
    if any(job.warps) and job.method.couples_bands:
        displacement += warp_chain.REACH * ratio
    return TilePlan.of(scene.layout.axes, int(tile), int(halo), displacement)


def fuse_scene(
    scene: Scene,
    method: Method,
    calibration: Calibration,
    tile: int = DEFAULT_TILE,
    halo: int | None = None,
    storage: Storage | None = None,
    outputs: tuple[int, ...] | None = None,
    window: Window | None = None,
) -> xr.DataArray:
    """Build the lazy fused array from checked inputs, as `pansharpen` returns it.

    `outputs` holds the indices of the bands to fuse, for a method that reads all of them.
    With a `window` of the pan, the result is that slice of the whole one, pixel for pixel, and
    its graph has only the tiles under the window.
    """
    if window is not None and window.shape == scene.pan.grid.shape:
        window = None
    _report_lack_of_ground(method, calibration)
    job = Job(method, calibration, storage or WORKING, outputs=outputs)
    selection = Selection(scene, calibration, outputs)
    plan = plan_tiles(scene, job, tile, halo)
    if halo is None and not any(job.warps):
        job = replace(job, trims_halo=job.halo(scene.layout.axes, calibration.peak) < plan.halo)
    extras = {}
    if method.needs_statistics and (method.reads_sample or not calibration.colours_of_bands):
        margin = job.displacement + 1
        excerpts = [
            scene.excerpt(site, margin) for site in sample.recorded_sites(scene, calibration)
        ]
        name = f"statistics-{dask.base.tokenize(job, excerpts)}"
        extras["fitted"] = dask.delayed(job.fit)(*excerpts, dask_key_name=name)
    data = map_tiles(
        scene,
        plan,
        job,
        method.name,
        all_bands=method.couples_bands,
        output_bands=len(outputs) if outputs else None,
        dtype=job.storage.dtype,
        window=window,
        **extras,
    )
    provenance = {
        "format": PROVENANCE_VERSION,
        "version": __version__,
        "method": method.name,
        "parameters": method.parameters,
        "tile": plan.tile,
        "halo": plan.halo,
        "calibration": selection.fused_calibration.to_dict(),
    }
    fused = _labelled(selection.fused_scene, data, storage, window)
    fused.encoding[SCENE_SAMPLE] = SceneSample(selection.fused_scene.ms)
    fused.attrs[PROVENANCE] = json.dumps(provenance)
    return vouched_for(fused)


def _report_lack_of_ground(method: Method, calibration: Calibration) -> None:
    """The methods that use colours have guesses of their own for such a scene."""
    if not method.needs_statistics or method.uses_colours or calibration.colours is None:
        return
    has_mix = any(band.weight for band in calibration.colours.bands)
    if not has_mix and all(
        band.fit is not None and band.fit < NO_FIT for band in calibration.bands
    ):
        notify(
            f"The method {method.name} has no ground to learn from: the bands share no detail with "
            f"the pan in the scene's sample. Check its colours, or use {DEFAULT_METHOD}."
        )


def _peaks(calibration: Calibration) -> list[float]:
    return [band.peak or calibration.peak for band in calibration.bands]


def _labelled(
    scene: Scene, data: Any, storage: Storage | None, window: Window | None
) -> xr.DataArray:
    """The result, with what `write` needs to know of its inputs and its type."""
    if window is None:
        fused = labelled_result(scene.pan.array, scene.ms.array, data)
    else:  # labelled whole and then sliced, so that it is placed exactly as any slice is
        placeholder = da.empty((len(data), *scene.pan.grid.shape), dtype=data.dtype, chunks=-1)
        whole = labelled_result(scene.pan.array, scene.ms.array, placeholder)
        fused = whole[:, *window.slices].copy(deep=False, data=data)
    fused.encoding[SOURCE_FILES] = scene.pan.files + scene.ms.files
    if storage is None:
        storage, stored = WORKING, storage_for(scene)
        fused.encoding.update({STORED_DTYPE: stored.dtype.name, STORED_NODATA: stored.nodata})
    if storage.nodata is not None:
        fused.attrs["_FillValue"] = storage.fill
    return fused

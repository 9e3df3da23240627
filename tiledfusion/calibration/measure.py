"""From a scene to its calibration."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tiledfusion.calibration import drift, warp_chain
from tiledfusion.calibration.collars import without_collars
from tiledfusion.calibration.levels import Levels
from tiledfusion.calibration.options import Known
from tiledfusion.calibration.placement import BandPlacement
from tiledfusion.calibration.record import BandCalibration, Calibration
from tiledfusion.calibration.registration import estimate
from tiledfusion.calibration.registration.clouds import find_clouds, ground_spread
from tiledfusion.calibration.registration.estimate import LEAST_TRUST, Estimate
from tiledfusion.calibration.registration.patches import Patches, textured_places
from tiledfusion.calibration.registration.repetition import NO_REPEAT, Repeat, measure_repeat
from tiledfusion.calibration.registration.rough_match import RoughMatch
from tiledfusion.calibration.sample import read_sample, recorded_sites, unusual_sites
from tiledfusion.calibration.saturation import saturation_of
from tiledfusion.engine import cluster
from tiledfusion.errors import InputError, notify
from tiledfusion.geometry.taps import sigma_of_mtf
from tiledfusion.methods.robust.survey import measure_colours
from tiledfusion.scene.bands import bands_of
from tiledfusion.scene.excerpt import Excerpt
from tiledfusion.scene.pair import Scene

_PATCH, _MOST_PATCHES = 256, 16
_USUAL_MTF = 0.3


def measure(scene: Scene, known: Known, progress: bool = False) -> Calibration:
    excerpts = read_sample(scene, _has_texture)
    calibration = _measure_geometry(scene, excerpts, known, progress)
    by_window = {excerpt.pan_window: excerpt for excerpt in excerpts}
    sites = [by_window[site] for site in recorded_sites(scene, calibration) if site in by_window]
    return calibration.with_colours(
        measure_colours(BandPlacement(calibration).colour_sample(sites))
    )


def with_colours(scene: Scene, calibration: Calibration) -> Calibration:
    """The calibration with colours for these bands, which are measured if it has none."""
    if calibration.colours_of_bands:
        return calibration
    placement = BandPlacement(calibration)
    sites = recorded_sites(scene, calibration)
    excerpts = cluster.compute(*(scene.excerpt(site, placement.displacement + 1) for site in sites))
    if not (tiles := placement.colour_sample(excerpts)):
        raise InputError(
            "The places sampled in this scene have no valid pixel. If the calibration (shift and "
            "blur) is another scene's, leave it out."
        )
    return calibration.with_colours(measure_colours(tiles))


def _measure_geometry(
    scene: Scene, excerpts: list[Excerpt], known: Known, progress: bool
) -> Calibration:
    excerpts = without_collars(scene, excerpts)
    pan = Levels.of((e.pan, e.pan_valid) for e in excerpts)
    bands = [Levels.of((e.ms[k], e.present[k]) for e in excerpts) for k in range(len(scene.names))]
    saturation = [levels.saturation for levels in (pan, *bands)]

    shape, sites = scene.pan.grid.shape, unusual_sites(scene, excerpts)
    measured_repeat = measure_repeat(excerpts)
    repeat = measured_repeat or NO_REPEAT
    pan_limit = saturation_of(scene.pan, 0, pan, [e.pan for e in excerpts])
    limits = [
        saturation_of(scene.ms, k, levels, [e.ms[k] for e in excerpts])
        for k, levels in enumerate(bands)
    ]

    def record(estimates: Sequence[Estimate]) -> Calibration:
        records = (
            BandCalibration(
                name,
                tuple(fitted.shift.round(3) + 0.0),
                round(fitted.sigma, 3),
                levels.peak,
                float(f"{fitted.noise:.4g}"),
                fitted.fit and round(fitted.fit, 3),
                saturation=limit,
            )
            for name, fitted, levels, limit in zip(
                scene.names, estimates, bands, limits, strict=True
            )
        )
        calibration = Calibration(
            tuple(records),
            pan.mean_square,
            pan.peak,
            shape,
            sites=sites,
            repeat=measured_repeat,
            saturation=pan_limit,
        )
        return known.imposed_on(calibration, shape)

    defaults = [
        Estimate(np.zeros(2), _usual_sigma(band.mtf or _USUAL_MTF, scene.ratio, repeat))
        for band in bands_of(scene.ms.array)
    ]
    rough = RoughMatch(excerpts, repeat)
    screen = find_clouds(rough)
    ground = [screen.applied_to(excerpt) for excerpt in excerpts] if screen else excerpts
    if known.shifts is None:
        patches = _patches(ground, saturation, repeat, known.local)
        found = estimate.search(patches, known.local) if patches else defaults
    else:
        found = _at_known_positions(ground, saturation, repeat, record(defaults), known, defaults)
    estimates = estimate.pool_weak_bands(found, defaults)
    if known.shifts is None and not known.local:
        band_shifts = np.array([fitted.shift for fitted in estimates])
        _report_drift(ground_spread(rough, screen, band_shifts))
    _report_doubts(estimates, scene.names, known)
    if not known.local:
        return record(estimates)

    nodes, drifts, has_relief = drift.measure_drift(
        scene, estimates, saturation, repeat, screen, progress
    )
    calibration = _with_drifts(record(estimates), nodes, drifts)
    if not has_relief:
        return calibration
    # Slopes within the patches were taken for blur, so it is measured again without them.
    found = _at_known_positions(ground, saturation, repeat, calibration, known, estimates)
    estimates = [
        replace(sharper, shift=first.shift)
        for sharper, first in zip(
            estimate.pool_weak_bands(found, estimates), estimates, strict=True
        )
    ]
    return _with_drifts(record(estimates), nodes, drifts)


def _with_drifts(
    calibration: Calibration, nodes: list[list[float]], drifts: np.ndarray
) -> Calibration:
    bands = (
        replace(band, drift=values.round(2).tolist())
        for band, values in zip(calibration.bands, drifts, strict=True)
    )
    return replace(calibration, bands=tuple(bands), nodes=nodes)


def _usual_sigma(mtf: float, ratio: float, repeat: Repeat) -> float:
    """The sensor's blur at its true pixel size, widened by the scatter of a sample's copies."""
    area = repeat[0] * repeat[1]
    scatter = ratio * math.sqrt((area - 1) / 12)
    return math.hypot(sigma_of_mtf(mtf, ratio * math.sqrt(area)), scatter)


def _has_texture(excerpts: list[Excerpt]) -> bool:
    """Whether several sites have steps of a percent of their level, which sea and cloud lack."""
    textured = {
        excerpt.pan_window
        for (excerpt, _), texture in textured_places(excerpts, _PATCH, _MOST_PATCHES, np.inf)
        if texture > 0.01 * np.abs(excerpt.pan[::16, ::16]).mean()
    }
    return len(textured) >= 3


def _patches(
    excerpts: list[Excerpt],
    saturation: Sequence[float],
    repeat: Repeat,
    local: bool,
    shift: Sequence[float] = (0, 0),
) -> Patches | None:
    ratio = max(axis.ratio for axis in excerpts[0].axes) * max(repeat)
    side = drift.patch_side(ratio) if local else max(_PATCH, round(40 * ratio))
    places = textured_places(excerpts, side, _MOST_PATCHES * (3 if local else 1), saturation[0])
    return Patches.of([place for place, _ in places], saturation, repeat, shift) if places else None


def _report_drift(spread: float) -> None:
    if spread:
        notify(
            f"The shift differs by about {spread:.1f} pan pixels between parts of the scene, so "
            'colours may lie beside their objects. Use --shift local (shift="local" in Python) '
            "to follow it."
        )


def _at_known_positions(
    excerpts: list[Excerpt],
    saturation: Sequence[float],
    repeat: Repeat,
    geometry: Calibration,
    known: Known,
    defaults: list[Estimate],
) -> list[Estimate]:
    """Each band's blur if it is not given, and its noise."""
    mean_shift = np.mean([band.shift for band in geometry.bands], axis=0)
    shared = _patches(excerpts, saturation, repeat, False, mean_shift)
    warps = warp_chain.warps_of(geometry)

    def measured(index: int) -> Estimate:
        band, warp, patches = geometry.bands[index], warps[index], shared
        if warp is not None:
            warped = [warp_chain.in_band_geometry(excerpt, warp) for excerpt in excerpts]
            patches = _patches(warped, saturation, repeat, False, band.shift)
        sigma = None if known.sigmas is None else band.sigma
        found = patches and estimate.at_shift(patches, index, np.array(band.shift), sigma)
        return found or defaults[index]

    return estimate.for_each_band(measured, len(warps))


def _report_doubts(estimates: Sequence[Estimate], names: Sequence[str], known: Known) -> None:
    if known.shifts is not None and known.sigmas is not None:
        return
    weak = [
        name for name, fitted in zip(names, estimates, strict=True) if fitted.trust < LEAST_TRUST
    ]
    if len(weak) == len(names):
        fallbacks = ["the metadata's position"] * (known.shifts is None)
        fallbacks += ["the sensor's usual blur"] * (known.sigmas is None)
        notify(
            "Too little texture matches between the pan and the bands to measure their shift and "
            f"blur. Using {' and '.join(fallbacks)}."
        )
    elif weak:
        notify(
            f"Band {', '.join(weak)} matches the pan poorly, so its shift and blur are estimated "
            "with the help of the other bands."
        )

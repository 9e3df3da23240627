"""From a scene to its calibration."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tiledfusion.calibration import drift
from tiledfusion.calibration.collars import without_collars
from tiledfusion.calibration.colours.measuring import measure_colours
from tiledfusion.calibration.findings import Findings, doubts_about, percentages
from tiledfusion.calibration.ground import Ground
from tiledfusion.calibration.levels import Levels
from tiledfusion.calibration.options import Known
from tiledfusion.calibration.placement import BandPlacement
from tiledfusion.calibration.record import BandCalibration, Calibration
from tiledfusion.calibration.registration.clouds import (
    CloudScreen,
    find_clouds,
    ground_spread,
    moves_beside_land,
    only,
)
from tiledfusion.calibration.registration.estimate import LEAST_TRUST, Estimate
from tiledfusion.calibration.registration.repetition import NO_REPEAT, Repeat, measure_repeat
from tiledfusion.calibration.registration.rough_match import RoughMatch
from tiledfusion.calibration.sample import (
    Sample,
    read_part,
    read_sample,
    recorded_sites,
    unusual_sites,
)
from tiledfusion.calibration.saturation import saturation_of
from tiledfusion.errors import InputError, notices_to, notify
from tiledfusion.geometry.taps import sigma_of_mtf
from tiledfusion.geometry.window import Window
from tiledfusion.graphs import computing
from tiledfusion.scene.excerpt import Excerpt
from tiledfusion.scene.labelling.bands import bands_of
from tiledfusion.scene.pair import Scene
from tiledfusion.survey.account import Cover
from tiledfusion.survey.sites import accounts_of

_USUAL_MTF = 0.3


def measure(scene: Scene, known: Known, progress: bool = False) -> Calibration:
    return examine(scene, known, progress)[0]


def examine(scene: Scene, known: Known, progress: bool = False) -> tuple[Calibration, Findings]:
    sample = read_sample(scene)
    calibration, doubts = _measure_geometry(scene, sample, known, progress)
    fits = tuple(band.fit for band in calibration.bands)
    findings = Findings(doubts, fits, *percentages(scene, sample, calibration))
    tiles = BandPlacement(calibration).colour_sample(sample.excerpts)
    return calibration.with_colours(measure_colours(tiles)), findings


def try_out(scene: Scene, calibration: Calibration, region: Window) -> Findings:
    """How a calibration that was not measured here suits this region of the scene."""
    sample = read_part(scene, calibration, region)
    if not sample.excerpts:
        return Findings((), (None,) * len(calibration.bands), None, None)
    with notices_to(lambda *_: None):  # they are about a measurement
        excerpts = without_collars(scene, sample.excerpts)
    levelled, saturation = _measure_levels(scene, excerpts, None)
    repeat = calibration.repeat or NO_REPEAT
    ground, rough, screen = _clear_ground(excerpts, saturation, repeat)
    bands = calibration.bands
    shifts, sigmas = (
        np.array([getattr(band, key) for band in bands]) for key in ("shift", "sigma")
    )
    known = Known(shifts, sigmas, None, False)
    placed = [Estimate(np.array(band.shift), band.sigma) for band in bands]
    estimates = ground.at_known_positions(calibration, known, placed)
    is_followed = any(band.affine or band.drift for band in bands)
    spread = 0.0 if is_followed else _spread(rough, screen, placed)
    return Findings(
        doubts_about(ground, excerpts, estimates, True, spread),
        tuple(each.fit and round(each.fit, 3) for each in estimates),
        *percentages(scene, sample, levelled),
    )


def with_colours(scene: Scene, calibration: Calibration) -> Calibration:
    """The calibration with colours for these bands, which are measured if it has none."""
    if calibration.colours_of_bands:
        return calibration
    placement = BandPlacement(calibration)
    sites = recorded_sites(scene, calibration)
    (excerpts,) = computing.compute(scene.excerpts(sites, placement.displacement + 1))
    if not (tiles := placement.colour_sample(excerpts)):
        raise InputError(
            "The places sampled in this scene have no valid pixel. If the calibration (shift and "
            "blur) is another scene's, leave it out."
        )
    return calibration.with_colours(measure_colours(tiles))


def _clear_ground(
    excerpts: list[Excerpt], saturation: list[float], repeat: Repeat
) -> tuple[Ground, RoughMatch, CloudScreen | None]:
    land = [account.kinds == Cover.LAND for account in accounts_of(excerpts)]
    rough = RoughMatch(excerpts, land, repeat)
    if moves_beside_land(rough):
        excerpts = list(map(only, excerpts, land))
        rough = RoughMatch(excerpts, land, repeat)
    screen = find_clouds(rough)
    clear = [screen.applied_to(excerpt) for excerpt in excerpts] if screen else excerpts
    return Ground(clear, saturation, repeat), rough, screen


def _spread(rough: RoughMatch, screen: CloudScreen | None, estimates: list[Estimate]) -> float:
    return ground_spread(rough, screen, np.array([each.shift for each in estimates]))


def _measure_geometry(
    scene: Scene, sample: Sample, known: Known, progress: bool
) -> tuple[Calibration, tuple[str, ...]]:
    """Also returns the reasons to doubt the result."""
    excerpts = without_collars(scene, sample.excerpts)
    levelled, saturation = _measure_levels(scene, excerpts, sample.weights)
    repeat = levelled.repeat or NO_REPEAT
    ground, rough, screen = _clear_ground(excerpts, saturation, repeat)

    usual = _usual_estimates(scene, repeat)
    if known.shifts is None:
        estimates = ground.searched(known.local, usual)
    else:
        estimates = ground.at_known_positions(_placed(levelled, usual, known), known, usual)
    is_followed = known.local or known.affines is not None
    spread = 0.0 if is_followed else _spread(rough, screen, estimates)
    if known.shifts is None:
        _report_drift(spread)
    _report_weak_bands(estimates, scene.names, known)
    if known.shifts is not None:
        estimates = [replace(e, shift=s) for e, s in zip(estimates, known.shifts, strict=True)]
    doubts = doubts_about(ground, excerpts, estimates, known.shifts is not None, spread)
    calibration = _placed(levelled, estimates, known)
    if not known.local:
        return calibration, doubts

    nodes, drifts, has_relief = drift.measure_drift(
        scene, estimates, saturation, repeat, screen, progress
    )
    if has_relief:  # slopes within the patches were taken for blur, so it is measured again
        again = ground.at_known_positions(
            _with_drifts(calibration, nodes, drifts), known, estimates
        )
        estimates = [
            replace(new, shift=old.shift) for new, old in zip(again, estimates, strict=True)
        ]
    return _with_drifts(_placed(levelled, estimates, known), nodes, drifts), doubts


def _measure_levels(
    scene: Scene, excerpts: list[Excerpt], weights: list[float] | None
) -> tuple[Calibration, list[float]]:
    """A calibration whose bands are yet to be placed; and where the pan and each band pile up."""
    pan = Levels.of([(excerpt.pan, excerpt.pan_valid) for excerpt in excerpts], weights)
    bands, piles = [], [pan.saturation]
    for index, name in enumerate(scene.names):
        images = [(excerpt.ms[index], excerpt.present[index]) for excerpt in excerpts]
        levels = Levels.of(images, weights)
        limit = saturation_of(scene.ms, index, levels, [image for image, _ in images])
        bands.append(BandCalibration(name, (0, 0), 1, levels.peak, saturation=limit))
        piles.append(levels.saturation)
    calibration = Calibration(
        tuple(bands),
        pan.mean_square,
        pan.peak,
        scene.pan.grid.shape,
        sites=unusual_sites(scene, excerpts),
        repeat=measure_repeat(excerpts),
        saturation=saturation_of(scene.pan, 0, pan, [excerpt.pan for excerpt in excerpts]),
    )
    return calibration, piles


def _placed(levelled: Calibration, estimates: Sequence[Estimate], known: Known) -> Calibration:
    """With each band's shift and blur: the user's, or else the estimate's."""
    bands = tuple(
        replace(
            band,
            shift=tuple(fitted.shift.round(3) + 0.0),
            sigma=round(fitted.sigma, 3),
            noise=float(f"{fitted.noise:.4g}"),
            fit=fitted.fit and round(fitted.fit, 3),
        )
        for band, fitted in zip(levelled.bands, estimates, strict=True)
    )
    assert levelled.shape is not None
    return known.imposed_on(replace(levelled, bands=bands), levelled.shape)


def _with_drifts(
    calibration: Calibration, nodes: list[list[float]], drifts: np.ndarray
) -> Calibration:
    bands = (
        replace(band, drift=values.round(2).tolist())
        for band, values in zip(calibration.bands, drifts, strict=True)
    )
    return replace(calibration, bands=tuple(bands), nodes=nodes)


def _usual_estimates(scene: Scene, repeat: Repeat) -> list[Estimate]:
    """No shift, and the sensor's blur at its true pixel size, widened by its copies' scatter."""
    area = repeat[0] * repeat[1]
    true_ratio, scatter = scene.ratio * math.sqrt(area), scene.ratio * math.sqrt((area - 1) / 12)
    blurs = (sigma_of_mtf(band.mtf or _USUAL_MTF, true_ratio) for band in bands_of(scene.ms.array))
    return [Estimate(np.zeros(2), math.hypot(blur, scatter)) for blur in blurs]


def _report_drift(spread: float) -> None:
    if spread:
        notify(
            f"The shift differs by about {spread:.1f} pan pixels between parts of the scene, so "
            'colours may lie beside their objects. Use --shift local (shift="local" in Python) '
            "to follow it."
        )


def _report_weak_bands(estimates: Sequence[Estimate], names: Sequence[str], known: Known) -> None:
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
        *others, last = weak
        subject = (
            f"Bands {', '.join(others)} and {last} match" if others else f"Band {last} matches"
        )
        notify(
            f"{subject} the pan poorly, so {'their' if others else 'its'} shift and blur are "
            "estimated with the help of the other bands."
        )

"""What a scene's sample says of the result's soundness.

It is kept apart from the calibration, which may be saved and then used for another scene.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledfusion.calibration.ground import Ground
from tiledfusion.calibration.record import Calibration
from tiledfusion.calibration.registration.estimate import GOOD_FIT, LEAST_TRUST, Estimate
from tiledfusion.calibration.registration.outlines import is_plain, outlines_differ
from tiledfusion.calibration.sample import Sample
from tiledfusion.scene.excerpt import Excerpt
from tiledfusion.scene.pair import Scene

# In original MS samples. Real products are off by under one, and the search ends at about five.
_HUGE_SHIFT = 3
_FAR_FROM_GIVEN = 1


@dataclass(frozen=True)
class Findings:
    """None is not known."""

    doubts: tuple[str, ...]  # sentences, each a reason why the result may be wrong
    fits: tuple[float | None, ...]  # of each band, as it is placed
    valid_percent: float | None  # of the pan's pixels
    saturated_percent: float | None  # of the valid pixels, in the pan or in any band

    def of_bands(self, positions: Sequence[int] | None) -> "Findings":
        """With the fits of these bands alone. None is all of them."""
        return replace(self, fits=tuple(self.fits[at] for at in positions)) if positions else self


def doubts_about(
    ground: Ground,
    excerpts: Sequence[Excerpt],
    estimates: Sequence[Estimate],
    is_given: bool,
    spread: float,
) -> tuple[str, ...]:
    """`is_given` says that the shifts are the user's. `spread` is how far they vary."""
    doubts = _mismatches(ground, excerpts, estimates, is_given, spread)
    return () if not doubts or is_plain(excerpts) else doubts


def _mismatches(
    ground: Ground,
    excerpts: Sequence[Excerpt],
    estimates: Sequence[Estimate],
    is_given: bool,
    spread: float,
) -> tuple[str, ...]:
    sample_size = max(axis.ratio for axis in excerpts[0].axes) * max(ground.repeat)
    best = max(estimates, key=lambda estimate: estimate.fit or 0)
    if (best.fit or 0) < GOOD_FIT:
        if is_given:
            found = max(ground.searched(False, list(estimates)), key=lambda each: each.fit or 0)
            off = min(math.dist(found.shift, estimate.shift) for estimate in estimates)
            if (found.fit or 0) >= GOOD_FIT and off > _FAR_FROM_GIVEN * sample_size:
                return (
                    f"The bands fit the pan about {off:.0f} pan pixels from where the given shift "
                    "puts them. Leave out --shift, --affine and --calibration to measure it.",
                )
        if outlines_differ(excerpts):
            return (
                "No band fits the pan. The MS may be of other ground, mirrored, or far from "
                "where its metadata puts it.",
            )
    doubts = []
    shift = math.hypot(*best.shift)
    if not is_given and best.trust >= LEAST_TRUST and shift > _HUGE_SHIFT * sample_size:
        doubts.append(
            f"The MS lies {shift:.0f} pan pixels from where its metadata puts it. That is "
            "corrected, but the georeferencing of either image may be wrong."
        )
    if spread:
        doubts.append(
            f"The shift varies by about {spread:.1f} pan pixels over the scene, so colours may "
            "lie beside their objects. Use --shift local."
        )
    return tuple(doubts)


def _counts(excerpt: Excerpt, calibration: Calibration) -> list[int]:
    """Of pan pixels: the valid ones, and those of them saturated in the MS, and in either."""
    rows, columns = (
        np.clip(axis.nearest_ms(pan_span) - ms_span.start, 0, len(ms_span) - 1)
        for axis, pan_span, ms_span in zip(
            excerpt.axes, excerpt.pan_window, excerpt.ms_window, strict=True
        )
    )
    present, clipped = np.zeros((2, *excerpt.ms_window.shape), bool)
    for values, mask, band in zip(excerpt.ms, excerpt.present, calibration.bands, strict=True):
        present |= True if mask is None else mask
        clipped |= values >= (band.saturation or math.inf)
    valid, in_ms = (mask.take(columns, 1).take(rows, 0) for mask in (present, clipped))
    if excerpt.pan_valid is not None:
        valid &= excerpt.pan_valid
    in_either = in_ms | (excerpt.pan >= (calibration.saturation or math.inf))
    return [int(np.count_nonzero(mask)) for mask in (valid, valid & in_ms, valid & in_either)]


def percentages(
    scene: Scene, sample: Sample, calibration: Calibration
) -> tuple[float | None, float | None]:
    """Valid and saturated: counted in a small scene, and from the survey of a large one."""
    counts = np.array([_counts(excerpt, calibration) for excerpt in sample.excerpts])
    valid, in_ms, saturated = np.average(counts, axis=0, weights=sample.weights)
    covered, size = scene.layout.covered, math.prod(scene.pan.grid.shape)
    if sample.excerpts[0].pan_window == covered:
        return _percent(valid, size), _percent(saturated, valid)
    if sample.survey is None:
        return None, None
    pixels = sample.survey.pixels
    if not (seen := np.isfinite(pixels).any(axis=0)).any():
        return None, _percent(saturated, valid)
    if sample.survey.reduction == 1:  # it has seen far more places, but of the MS alone
        limits = np.array([band.saturation or math.inf for band in calibration.bands])
        clipped = (pixels >= limits[:, None, None, None]).any(axis=0)
        saturated = min(saturated - in_ms + valid * np.mean(clipped, where=seen), valid)
    return _percent(seen.mean() * math.prod(covered.shape), size), _percent(saturated, valid)


def _percent(part: float, whole: float) -> float | None:
    return round(float(100 * part / whole), 2) if whole else None

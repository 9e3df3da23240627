"""Which of a result's artefacts are large enough to see."""

from collections.abc import Container, Mapping
from dataclasses import dataclass

import dask.array as da
import numpy as np

from tiledfusion.quality.artefacts import ROUNDING, smeared_count, texture

# The limits come from the real pairs of docs/background/quality.md.
# The default's halo is at most 0.09 there, and 0.16 on the whole of Montana's Landsat 7. That of
# `nlvd` is 0.25 to 0.44 on all but Montana.
HALO_LIMIT = 0.2
BLACK_LIMIT = 1.0  # percent; the default has none, and those that undershoot have 1.2 to 11
SMEAR_LIMIT = 2.5  # percent; the default has at most 1.8, and fields looked painted from 2.8

# The pan's texture counts as detail above this many times its noise. At 2, the default still
# counted as smeared on Landsat 7's noisy pans, where `bth`'s texture is mostly noise.
_LEAST_DETAIL = 3
_STRIP = 256  # rows that are measured at a time


@dataclass(frozen=True)
class VisibleFault:
    key: str  # of the figure that shows it
    name: str
    limit: float
    evidence: str  # with a blank for the figure


FAULTS = (
    VisibleFault("halo", "ringing", HALO_LIMIT, "ringing round edges (a halo of {:.2f})"),
    VisibleFault("black", "black pixels", BLACK_LIMIT, "{:.1f}% of pixels black in a band"),
    VisibleFault("smear", "smear", SMEAR_LIMIT, "{:.1f}% of pixels smeared, as if painted"),
)

# Why a figure above its limit may be no fault of the method.
EXCUSES = {
    "black": "Black pixels are no fault here, since the MS itself has many at or below 0. If they "
    "are fill, add --nodata 0.",
    "smear": "Smear that is not marked red lies where the pan shows only noise or fill, as on calm "
    "water. Smoothing that is no fault.",
}


def faults_in(scores: Mapping[str, float], excused: Container[str]) -> list[VisibleFault]:
    return [each for each in FAULTS if each.key not in excused and scores[each.key] > each.limit]


def has_own_black(ms: da.Array) -> bool:
    """Whether the MS, with NaN for nodata, is itself over the limit."""
    black, valid = da.compute((ms <= 0).any(axis=0).sum(), da.isfinite(ms).all(axis=0).sum())
    return bool(100 * black > BLACK_LIMIT * valid)


def smear_on_detail(rgb: da.Array, bth_rgb: da.Array, pan: da.Array, pan_noise: float) -> float:
    """The percentage of all pixels that are smeared where the pan has more than noise or fill."""
    smeared = total = 0
    for top in range(0, pan.shape[1], _STRIP):
        strips = da.compute(*(image[:, top : top + _STRIP] for image in (rgb, bth_rgb, pan)))
        valid = np.isfinite(np.concatenate(strips)).all(axis=0)
        if not valid.any():
            continue
        fused, bth, (grey,) = (np.where(valid, strip, np.nan) for strip in strips)
        least = max(_LEAST_DETAIL * pan_noise, ROUNDING * np.nanmax(np.abs(grey)))
        has_detail = valid.copy()
        has_detail[valid] = texture(grey, valid) > least
        smeared += smeared_count(fused, bth, has_detail)
        total += int(np.count_nonzero(valid))
    return 100 * smeared / max(total, 1)

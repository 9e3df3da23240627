"""Which of a result's artefacts are large enough to see."""

from collections.abc import Container, Mapping
from dataclasses import dataclass

import dask.array as da
import numpy as np

from tiledfusion.quality.artefacts import texture

# The limits come from the real pairs of docs/background/quality.md.
HALO_LIMIT = 0.15  # the default has at most 0.09; `nlvd` and `glp` have 0.17 to 0.44 on all but one
BLACK_LIMIT = 1.0  # percent; the default has none, and those that undershoot have 1.2 to 11
SMEAR_LIMIT = 2.5  # percent; the default has at most 1.8, and fields looked painted from 2.8

# A pan is noisy if most of it has less texture than this many times its noise. That holds for 82 to
# 95% of four Landsat 7 pans, whose clean results have a smear of up to 83%, and for at most 35% of
# six other pans.
_NOISY_TEXTURE = 2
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


def faults_in(scores: Mapping[str, float], unjudged: Container[str]) -> list[VisibleFault]:
    return [each for each in FAULTS if each.key not in unjudged and scores[each.key] > each.limit]


def _is_noisy(pan: da.Array, noise: float) -> bool:
    quiet = total = 0
    for top in range(0, pan.shape[1], _STRIP):
        strip = pan[0, top : top + _STRIP].compute()
        if (valid := ~np.isnan(strip)).any():
            quiet += int(np.count_nonzero(texture(strip, valid) < _NOISY_TEXTURE * noise))
            total += int(np.count_nonzero(valid))
    return 2 * quiet > total


def unjudged_figures(pan: da.Array, ms: da.Array, pan_noise: float | None) -> dict[str, str]:
    """Why a figure would blame a method for its inputs, by its key. Nodata is NaN."""
    reasons = {}
    black, valid = da.compute((ms <= 0).any(axis=0).sum(), da.isfinite(ms).all(axis=0).sum())
    if 100 * black > BLACK_LIMIT * valid:
        reasons["black"] = (
            "Black pixels are not judged, since the MS itself has many at or below 0. "
            "If they are fill, add --nodata 0."
        )
    if pan_noise and _is_noisy(pan, pan_noise):
        reasons["smear"] = (
            "Smear is not judged, since the pan's finest detail is mostly noise here, and a "
            "method that removes noise would count as smeared."
        )
    return reasons

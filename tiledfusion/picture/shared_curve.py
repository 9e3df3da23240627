"""One curve for several dates, so that a change in the picture is a change on the ground."""

from collections.abc import Sequence

import dask
import numpy as np
from dask.base import tokenize

from tiledfusion.errors import InputError
from tiledfusion.picture.fitting import knee_for
from tiledfusion.picture.limits import PendingCurve
from tiledfusion.picture.tone_curve import Curve, tones

_SHARES = np.linspace(0, 1, 1025)  # of the way from black to white
_MIDDLE_TONE = 0.5


def shared_curve(curves: Sequence[PendingCurve]) -> PendingCurve:
    """From the curve that each date would have alone."""
    units = sorted({curve.units for curve in curves})
    if len(units) > 1:
        raise InputError(
            f"The dates hold {' and '.join(units)}, so they cannot share a stretch. Convert the "
            "cube to float32 in one unit with to_units."
        )
    name = f"shared-curve-{tokenize([curve.delayed.key for curve in curves])}"
    merged = dask.delayed(_merged)(*(curve.delayed for curve in curves), dask_key_name=name)
    return PendingCurve(merged, units[0])


def _merged(*of_dates: Curve | None) -> Curve | None:
    """It clips no date more than its own curve does, and keeps the middle date's middle tone."""
    curves = [curve for curve in of_dates if curve is not None]  # None is an empty date's
    if not curves:
        return None
    blacks, whites = np.array([curve.limits for curve in curves]).transpose(2, 0, 1)
    black, white = blacks.min(axis=0), whites.max(axis=0)
    shares = [np.interp(_MIDDLE_TONE, tones(_SHARES, curve.knee), _SHARES) for curve in curves]
    middles = blacks + np.array(shares)[:, None] * (whites - blacks)
    middle = np.median(((middles - black) / (white - black)).mean(axis=1))
    knee = knee_for(middle, _MIDDLE_TONE)
    return Curve(tuple(zip(black.tolist(), white.tolist(), strict=True)), knee, curves[0].units)

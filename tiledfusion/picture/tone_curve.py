"""The curve from three bands' values to a picture's bytes, and its record in an output."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tiledfusion.errors import InputError

CURVE_VERSION = 1  # a recorded curve must keep its bytes, so another `tones` needs another version
# For limits that are given as numbers. A third of the way to white is then about mid-grey.
PLAIN_KNEE = 0.7

# Both were chosen by eye, on Landsat scenes with cloud and snow.
_STRAIGHT = 0.3  # the share of the tones that is spread evenly, and so kept for bright ground
_SHARPNESS = 1.7  # of the knee: more gives the land contrast, and takes it from pale roofs
_TABLE_SIZE = 16384


def tones(shares: ArrayLike, knee: float) -> NDArray:
    """From 0 to 1, for shares of the way from black to white.

    A steep part for the land levels off near `knee`. A straight part never does, so no brightness
    is without contrast.
    """

    def steep(share: NDArray) -> NDArray:
        return share / (share**_SHARPNESS + knee**_SHARPNESS) ** (1 / _SHARPNESS)

    shares = np.asarray(shares, float)
    return _STRAIGHT * shares + (1 - _STRAIGHT) * steep(shares) / steep(np.array(1.0))


@lru_cache(8)
def _table(knee: float) -> NDArray:
    return np.rint(1 + 254 * tones(np.linspace(0, 1, _TABLE_SIZE), knee)).astype(np.uint8)


@dataclass(frozen=True)
class Curve:
    """All that a picture's bytes depend on, besides the values."""

    limits: tuple[tuple[float, float], ...]  # black and white, for red, green and blue
    knee: float = PLAIN_KNEE
    units: str | None = None  # of the limits; None is whatever the image holds

    def bytes_of(self, values: NDArray, band: int) -> NDArray:
        """From 1 to 255, since 0 marks nodata. What NaN gives is not defined."""
        black, white = self.limits[band]
        with np.errstate(invalid="ignore", over="ignore"):
            places = np.subtract(values, black, dtype=np.float64)  # the same for any data type
            places *= _TABLE_SIZE / (white - black)
            np.clip(places, 0, _TABLE_SIZE - 1, out=places)
            return _table(self.knee).take(places.astype(np.intp), mode="clip")

    @property
    def record(self) -> dict[str, Any]:
        limits = [list(pair) for pair in self.limits]
        return {"format": CURVE_VERSION, "limits": limits, "knee": self.knee, "units": self.units}

    @classmethod
    def from_record(cls, record: Any, source: str) -> "Curve":
        """`source` names, in errors, where the record was found."""
        damaged = InputError(f"The stretch that {source} records is damaged. Make it again.")
        try:
            is_from_later_release = record["format"] > CURVE_VERSION
            if not is_from_later_release:
                limits = tuple((float(low), float(high)) for low, high in record["limits"])
                curve = cls(limits, float(record["knee"]), record["units"])
        except (KeyError, TypeError, ValueError):
            raise damaged from None
        if is_from_later_release:
            raise InputError(f"{source} is from a later release. Upgrade tiledfusion to use it.")
        sizes = [curve.knee, *(high - low for low, high in limits)]
        if len(limits) != 3 or not all(0 < size < math.inf for size in sizes):
            raise damaged
        return curve

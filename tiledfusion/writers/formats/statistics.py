"""Band statistics, taken of each part and then combined, so that no pixel is read again."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from tiledfusion.kernels.summaries import integer_sums
from tiledfusion.scene.excerpt import is_empty, valid_pixels
from tiledfusion.writers.workspace.image import Description

_FORMAT = 1
_NO_SMALL_INTEGER = 1 << 16


@dataclass(frozen=True)
class BandSummary:
    """Of one band's valid values."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0  # the sum of squared differences from the mean
    lowest: float = math.inf
    highest: float = -math.inf

    @classmethod
    def of(cls, band: NDArray, nodata: float | None) -> "BandSummary":
        if is_empty(band, nodata):
            return cls()
        if band.dtype.kind != "f" and band.itemsize <= 2:
            return cls._of_small_integers(band, nodata)
        valid = valid_pixels(band, nodata)
        values = band.ravel() if valid is None else band[valid]
        mean = float(values.mean(dtype=np.float64))
        differences = np.subtract(values, mean, dtype=np.float64)
        squares = float(np.einsum("i,i", differences, differences))
        return cls(values.size, mean, squares, float(values.min()), float(values.max()))

    @classmethod
    def _of_small_integers(cls, band: NDArray, nodata: float | None) -> "BandSummary":
        missing = _NO_SMALL_INTEGER if nodata is None else int(nodata)
        count, total, squares, lowest, highest = integer_sums(band.ravel(), missing)
        about_mean = (count * squares - total * total) / count
        return cls(count, total / count, about_mean, float(lowest), float(highest))

    def __add__(self, other: "BandSummary") -> "BandSummary":
        if not (count := self.count + other.count):
            return self
        gap = other.mean - self.mean
        return BandSummary(
            count,
            self.mean + gap * other.count / count,
            self.squares + other.squares + gap * gap * self.count * other.count / count,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
        )


def to_note(summaries: Sequence[BandSummary]) -> str:
    """Text for a part to carry, so that the figures outlast an interruption as the part does."""
    return json.dumps({"format": _FORMAT, "moments": [astuple(band) for band in summaries]})


def from_note(note: str) -> list[BandSummary] | None:
    """None for a part that has no figures of this format."""
    record = json.loads(note or "{}")
    if record.get("format") != _FORMAT:
        return None
    return [BandSummary(*band) for band in record["moments"]]


def with_statistics(
    image: Description, parts: Iterable[Sequence[BandSummary]], are_exact: bool
) -> Description:
    """With the tags in which GDAL keeps each band's statistics."""
    bands = []
    for band, of_parts in zip(image.bands, zip(*parts, strict=True), strict=True):
        whole = reduce(BandSummary.__add__, of_parts)
        figures: dict[str, object] = {
            "VALID_PERCENT": 100 * whole.count / math.prod(image.grid.shape)
        }
        if whole.count:
            deviation = math.sqrt(whole.squares / whole.count)
            figures |= {"MINIMUM": whole.lowest, "MAXIMUM": whole.highest}
            figures |= {"MEAN": whole.mean, "STDDEV": deviation}
        if not are_exact:
            figures["APPROXIMATE"] = "YES"
        tags = band.tags_by_domain
        tags.setdefault("", {}).update({f"STATISTICS_{k}": str(v) for k, v in figures.items()})
        bands.append(replace(band, tags=json.dumps(tags)))
    return replace(image, bands=bands)

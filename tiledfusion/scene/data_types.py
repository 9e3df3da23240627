"""How fused values are stored: their type, and the value that marks nodata."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiledfusion.errors import InputError
from tiledfusion.kernels.pixels import round_and_clip

DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
_SAMPLES = 1 << 18


def fits(value: float, dtype: np.dtype) -> bool:
    if dtype.kind == "f":
        return not abs(value) > float(np.finfo(dtype).max)
    return float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def are_whole(blocks: list[NDArray], dtype: np.dtype) -> bool:
    """Whether a sample of the blocks is whole numbers, and in range if `dtype` is an integer."""
    share = max(_SAMPLES // len(blocks), 1)
    values = np.concatenate([block.flat[:: block.size // share | 1] for block in blocks])
    values = values[np.isfinite(values)]
    whole = np.rint(values)
    if dtype.kind in "iu":
        whole = whole.clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return bool(np.array_equal(values, whole))


def storable(dtype: np.dtype) -> np.dtype:
    """The nearest type that the writers take."""
    return np.dtype(
        dtype.name if dtype.name in DTYPES else "float32" if dtype.itemsize < 8 else "float64"
    )


@dataclass(frozen=True)
class Storage:
    dtype: np.dtype
    nodata: float | None

    @classmethod
    def of(cls, dtype: Any, nodata: float | None, may_have_gaps: bool) -> "Storage":
        """Keeps `nodata` if the type can hold it. Else it is NaN, or the type's lowest value."""
        try:
            kind = np.dtype(np.dtype(dtype).name)
        except TypeError:
            kind = np.dtype(object)
        if kind.name not in DTYPES:
            raise InputError(f"The data type must be one of {', '.join(DTYPES)}, not {dtype!r}.")
        if nodata is not None and fits(nodata, kind):
            return cls(kind, nodata)
        if nodata is None and not may_have_gaps:
            return cls(kind, None)
        return cls(kind, math.nan if kind.kind == "f" else np.iinfo(kind).min)

    @property
    def fill(self) -> Any:
        return self.dtype.type(self.nodata or 0)

    def blank(self, shape: tuple[int, ...]) -> NDArray:
        """All nodata, in no memory."""
        return np.broadcast_to(self.fill, shape)

    def put(self, values: NDArray, out: NDArray) -> None:
        """Store a 2-D float image that has NaN for nodata. No valid value is stored as nodata."""
        nodata = math.nan if self.nodata is None else float(self.nodata)
        if self.dtype.kind != "f":
            low, high = float(np.iinfo(self.dtype).min), float(np.iinfo(self.dtype).max)
            number = values.dtype.type if self.dtype.itemsize < 4 else np.float64
            step = -1 if nodata == high else 1
            round_and_clip(values, *map(number, (low, high, nodata, step, self.fill)), out)
            return
        out[...] = values
        if not math.isnan(nodata):
            out[out == self.fill] = nodata * (1 - 1e-6) if nodata else 1e-30
            out[np.isnan(out)] = nodata


WORKING = Storage(np.dtype(np.float32), math.nan)

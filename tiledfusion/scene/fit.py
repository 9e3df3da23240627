"""Whether an image's values fit the type that they are to be stored in."""

import math

import numpy as np
from numpy.typing import NDArray

from tiledfusion.errors import InputError, notify
from tiledfusion.graphs import computing
from tiledfusion.scene.float_nodata import could_be_data
from tiledfusion.scene.raster import Raster

_CHUNKS_A_SIDE = 3
_SAMPLES_A_SIDE = 256  # of a chunk
_MOST_CLIPPED = 0.01
_FLAT = 0.9  # an image is flat if this share of it has one value


def _spread_over(count: int) -> list[int]:
    """The middle of each third, or all of fewer than three."""
    return sorted({int((k + 0.5) * count / _CHUNKS_A_SIDE) for k in range(_CHUNKS_A_SIDE)})


def _sample(raster: Raster) -> NDArray:
    """Valid values of all bands, from up to nine chunks."""
    rows, columns = map(_spread_over, raster.data.numblocks[1:])
    chunks = [raster.data.blocks[:, row, column] for row in rows for column in columns]
    step = math.ceil(max(raster.data.chunksize[1:]) / _SAMPLES_A_SIDE)
    parts = computing.compute(*(chunk[:, ::step, ::step] for chunk in chunks))
    values = np.concatenate([part.ravel() for part in parts])
    return values[could_be_data(values) & (values != raster.nodata)].astype(np.float64)


def _range_of(dtype: np.dtype, bits: int | None = None) -> tuple[float, float]:
    if dtype.kind == "f":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    if bits and dtype.kind == "u":
        return 0, 2**bits - 1
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _remedy(values: NDArray) -> str:
    """Names the smallest type that holds the values."""
    wide = "float32" if np.abs(values).max() <= np.finfo(np.float32).max else "float64"
    if np.array_equal(values, np.rint(values)):
        for name in ("uint16", "int16", "int32"):
            if np.iinfo(name).min <= values.min() and values.max() <= np.iinfo(name).max:
                wide = name
                break
    return f'Use --dtype {wide} (dtype="{wide}"), or --stretch for an 8-bit picture.'


def _commonest_share(values: NDArray) -> float:
    return np.unique(values, return_counts=True)[1].max() / values.size


def check_fit(raster: Raster, dtype: np.dtype, bits: int | None = None) -> None:
    """Give a notice if `dtype` would clip over 1% of the raster, and refuse if it would flatten it.

    `bits` is the number of the type's bits that are stored, if not all. Nothing is read if the
    type holds all that the raster's own does.
    """
    if bits is None and np.can_cast(raster.stored_as[0], dtype):
        return
    values = _sample(raster)
    if not values.size:
        return
    low, high = _range_of(dtype, bits)
    rounded = values if dtype.kind == "f" else np.rint(values)
    stored = rounded.clip(low, high)
    name = f"{dtype.name} with NBITS={bits}" if bits else dtype.name
    facts = (
        f"its values run from {values.min():.6g} to {values.max():.6g}, and {name} holds "
        f"{'' if dtype.kind == 'f' else 'whole numbers from '}{low:.10g} to {high:.10g}."
    )
    remedy = "Raise NBITS, or leave it out." if bits else _remedy(values)
    becomes_one_value = _commonest_share(stored) >= _FLAT and _commonest_share(values) < 0.5
    becomes_two_values = np.ptp(stored) <= 1 and len(np.unique(values)) > 16  # as reflectances do
    if becomes_one_value or becomes_two_values:
        raise InputError(f"The data type would flatten the image: {facts} {remedy}")
    if (clipped := np.mean(stored != rounded)) > _MOST_CLIPPED:
        notify(f"The data type clips about {clipped:.0%} of the image: {facts} {remedy}")


def check_peak(peak: float, dtype: np.dtype) -> None:
    """As `check_fit`, for when no pixel may be read and only the highest value is known."""
    if peak > _range_of(dtype)[1]:
        notify(
            f"The data type clips the image: its values reach {peak:.6g}, and {dtype.name} ends at "
            f"{_range_of(dtype)[1]:.10g}. Leave dtype out, or scale the values to the range first."
        )

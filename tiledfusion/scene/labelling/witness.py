"""Answers one question: are these still the values that the labels describe?

xarray keeps coordinates and attributes through arithmetic, and an encoding through changes in
place. So an array that we label carries a witness: its lazy pixels as they were then. The dask
graph tells what has been done to them since. Where it cannot, some values are compared.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tiledfusion.errors import InputError, RunError
from tiledfusion.graphs import computing
from tiledfusion.graphs.history import History, history_of

WITNESS = "tiledfusion_witness"  # in the encoding of an array, and of each label that it covers

_CHUNKS_COMPARED = 3  # each may cost the fusion of a tile
_PROBES_A_SIDE = 64  # to find the chunks that hold valid pixels
_MOST_RETOUCHED = 0.01  # of a band's pixels: the others still mean what they did
_PRECISION = 1e-6  # float32's, with room for a cast


class Verdict(Enum):
    SAME = auto()  # moved, masked, clipped or rounded at most
    RETOUCHED = auto()  # the same, but for a few pixels
    CHANGED = auto()
    UNKNOWN = auto()


@dataclass(frozen=True, eq=False, repr=False)
class Witness:
    original: xr.DataArray  # lazy, with y and x last
    dtype: np.dtype  # that it is stored in. If it is an integer type, rounding changes nothing.

    @classmethod
    def of(cls, array: xr.DataArray, dtype: Any) -> "Witness":
        axes = {name: array[name].to_numpy() for name in array.dims if name in array.coords}
        if "time" in array.coords and not array["time"].ndim:
            axes["time"] = array["time"].to_numpy()
        data = array.data.copy()  # an assignment to some pixels changes a dask array in place
        return cls(xr.DataArray(data, axes, array.dims), np.dtype(dtype))

    def __deepcopy__(self, memo: Any) -> "Witness":
        return self  # xarray copies an encoding with every array, and the graph may hold pixels

    def history_of(self, data: da.Array, nodata: float | None) -> History:
        return history_of(data, self.original.data.name, self.dtype, nodata)

    def verdict_on(self, array: xr.DataArray, nodata: float | None) -> Verdict:
        """`array` is a lazy (band, y, x) image. No pixel is read if its graph tells."""
        history = self.history_of(array.data, nodata)
        if history.is_computed:
            return Verdict.CHANGED
        if history.reaches_origin and not history.has_other_sources:
            return Verdict.SAME
        return self.compared_with(array, nodata)

    def compared_with(self, array: xr.DataArray, nodata: float | None) -> Verdict:
        original = self._of_same_date(array)
        rows, columns = (_positions(array, original, axis) for axis in ("y", "x"))
        if original.ndim > 3 or rows.max() < 0 or columns.max() < 0:
            return Verdict.UNKNOWN
        shares = [0.0]
        for down, across in _parts_to_compare(array.data, nodata, original.data, rows, columns):
            now = _taken(array.data, down, across)
            try:
                before = _taken(original.data, rows[down], columns[across])
            except (InputError, RunError, OSError):  # the files are gone, which the caller reports
                return Verdict.UNKNOWN
            # A band may have been renamed, so it is held against each of the original ones.
            shares += [min(self._share_changed(a, b, nodata) for b in before) for a in now]
            if max(shares) > _MOST_RETOUCHED:
                return Verdict.UNKNOWN if _is_of_another_date(array, original) else Verdict.CHANGED
        return Verdict.RETOUCHED if max(shares) else Verdict.SAME

    def _of_same_date(self, array: xr.DataArray) -> xr.DataArray:
        original = self.original
        for name in original.dims[:-3]:
            if name in array.coords and name in original.coords:
                matches = np.flatnonzero(original[name].to_numpy() == array[name].to_numpy())
                original = original.isel({name: matches[0]}) if len(matches) == 1 else original
        return original

    def _share_changed(self, now: NDArray, before: NDArray, nodata: float | None) -> float:
        """Of one band's valid pixels."""
        valid = _is_valid(now, nodata)
        now, before = now[valid].astype(np.float64), before[valid].astype(np.float64)
        if not now.size:
            return 0
        is_same = np.isclose(now, before, rtol=_PRECISION, atol=0)
        if self.dtype.kind != "f" and np.array_equal(now, np.rint(now)):
            is_same |= np.abs(now - before) < 1
        is_gap = (now == 0) | np.isnan(before)
        if not (is_same & ~is_gap).any():
            return float(not is_same.all())
        is_clipped = now == before.clip(now.min(), now.max())
        return float(np.mean(~(is_same | is_gap | is_clipped)))


def _is_of_another_date(array: xr.DataArray, original: xr.DataArray) -> bool:
    """`xr.concat` keeps the witness of the first date only."""
    times = [image["time"].variable for image in (array, original) if "time" in image.coords]
    return len(times) == 2 and not times[0].equals(times[1])


def _is_valid(values: NDArray, nodata: float | None) -> NDArray:
    return ~np.isnan(values) & (values != nodata)


def _positions(array: xr.DataArray, original: xr.DataArray, axis: str) -> NDArray:
    """Where each row or column lies in the original, or -1."""
    found = np.full(array.sizes[axis], -1)
    if axis in array.coords and axis in original.indexes:
        found = original.indexes[axis].get_indexer(array[axis].to_numpy())
    is_relabelled = found.min() < 0 and array.shape[-2:] == original.shape[-2:]
    return np.arange(len(found)) if is_relabelled else found


def _taken(data: da.Array, rows: NDArray, columns: NDArray) -> NDArray:
    top, left = rows.min(), columns.min()
    (box,) = computing.compute(data[:, top : rows.max() + 1, left : columns.max() + 1])
    return box[:, rows - top][:, :, columns - left]


def _parts_to_compare(
    data: da.Array, nodata: float | None, original: da.Array, rows: NDArray, columns: NDArray
) -> Iterator[tuple[NDArray, NDArray]]:
    """The rows and columns of `data` in a few of the original's chunks, far apart and not empty."""
    chunk_of_row, chunk_of_column = (
        np.where(positions < 0, -1, np.searchsorted(np.cumsum(sizes), positions, "right"))
        for positions, sizes in zip((rows, columns), original.chunks[1:], strict=True)
    )
    down, across = (size // _PROBES_A_SIDE + 1 for size in data.shape[1:])
    (probes,) = computing.compute(data[:, ::down, ::across])
    is_valid = _is_valid(probes, nodata)
    is_telling = is_valid & (probes != 0)
    chosen = next((mask for mask in (is_telling, is_valid) if mask.any()), ~is_valid)
    pairs = {
        (chunk_of_row[row * down], chunk_of_column[column * across])
        for row, column in np.argwhere(chosen.any(axis=0))
    }
    chunks = sorted(pair for pair in pairs if min(pair) >= 0)
    chunks = chunks or [(chunk_of_row.max(), chunk_of_column.max())]
    for k in np.unique(np.linspace(0, len(chunks) - 1, _CHUNKS_COMPARED).astype(int)):
        row, column = chunks[k]
        yield np.flatnonzero(chunk_of_row == row), np.flatnonzero(chunk_of_column == column)

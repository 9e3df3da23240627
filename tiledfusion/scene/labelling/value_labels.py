"""The labels that say what an array's numbers mean: vouching for them, and dropping stale ones."""

from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path

import numpy as np
import rioxarray
import xarray as xr

from tiledfusion.errors import notify
from tiledfusion.graphs import computing
from tiledfusion.graphs.history import History, history_of, mark_as_labelled
from tiledfusion.scene.data_types import are_whole
from tiledfusion.scene.labelling.acquisition import CHANGED_LEVEL, Facts, facts_by_band, with_facts
from tiledfusion.scene.labelling.bands import BandInfo, bands_of, with_facts_as_coordinates
from tiledfusion.scene.labelling.lasting import FACTS_TAG, MEANING_ATTRIBUTES, VALUE_RANGES
from tiledfusion.scene.labelling.witness import WITNESS, Verdict, Witness

# Encoding keys: how an image that is kept as floats with NaN is to be stored.
STORED_DTYPE = "tiledfusion_dtype"
STORED_NODATA = "tiledfusion_nodata"
SCENE_SAMPLE = "tiledfusion_sample"  # of a fused image: where a picture's curve comes from

_COORDINATES = ("scale", "offset", "unit", "saturation", "tags")
_TYPE_ENCODING = (STORED_DTYPE, STORED_NODATA, "dtype")
_CHUNK = 512  # pixels a side that are read of a file, to compare them
_SAMPLES_A_SIDE = 256  # fetched to judge the values of an image that is persisted on a cluster


class PendingRecord(ABC):
    """Under SCENE_SAMPLE: a part of an image's provenance that is not yet computed."""

    @abstractmethod
    def recorded_in(self, picture: xr.DataArray) -> xr.DataArray:
        """The image with its provenance complete."""


def vouched_for(array: xr.DataArray) -> xr.DataArray:
    """A lazy image or cube that we have made, whose labels are true of its values as they are.

    The witness is also put on the coordinates, since those outlive the array's own encoding.
    A coordinate that the user sets later has none, and so is believed.
    """
    array = with_facts_as_coordinates(array).copy(deep=False)
    witness = Witness.of(array, array.encoding.get(STORED_DTYPE, array.dtype))
    mark_as_labelled(array.data)
    for holder in (array, *(array[name] for name in _COORDINATES if name in array.coords)):
        holder.encoding = {**holder.encoding, WITNESS: witness}
    return array


def with_true_labels(
    array: xr.DataArray, nodata: float | None, role: str
) -> tuple[xr.DataArray, bool]:
    """A lazy (band, y, x) image without its stale labels, and whether its values were changed."""
    covered = _covered(array)
    holder = array[covered[0]] if covered else array
    if WITNESS not in holder.encoding:
        if stored := _read_from_a_store(array):
            return _stored_with_true_labels(array, stored, nodata, role)
        return _foreign_with_true_labels(array, nodata, role)
    has_meaning = _has_meaning(array)
    if not has_meaning and not {STORED_DTYPE, SCENE_SAMPLE, "dtype"} & array.encoding.keys():
        return array, False  # nothing hangs on the answer
    verdict = holder.encoding[WITNESS].verdict_on(array, nodata)
    if verdict is Verdict.SAME:
        return array, False
    if verdict is Verdict.RETOUCHED:
        return _without_encoding(array, *_TYPE_ENCODING), False
    if verdict is Verdict.UNKNOWN and has_meaning:
        notify(
            f"The {role} cannot be compared with the image that it came from, so its scale, offset "
            "and unit are dropped. Convert it with to_units before you resample or join it."
        )
    return as_plain_numbers(array), True


def _covered(array: xr.DataArray) -> list[str]:
    """The coordinates that we vouched for."""
    return [k for k in _COORDINATES if k in array.coords and WITNESS in array[k].encoding]


def _has_meaning(array: xr.DataArray) -> bool:
    """Whether the labels say more of the values than that they are numbers."""
    return any(facts != Facts() for facts in facts_by_band(array)) or any(
        (band.scale, band.offset, band.unit, band.saturation) != (1, 0, "", None)
        for band in bands_of(array)
    )


def _without_encoding(array: xr.DataArray, *keys: str) -> xr.DataArray:
    array = array.copy(deep=False)
    array.encoding = {key: value for key, value in array.encoding.items() if key not in keys}
    return array


def as_plain_numbers(array: xr.DataArray) -> xr.DataArray:
    """When and how the image was taken is still known, but not what its values measure."""
    bands: list[BandInfo] = []
    for band, facts in zip(bands_of(array), facts_by_band(array), strict=True):
        changed = replace(facts, level=CHANGED_LEVEL, converted_to="", bands={})
        bands += with_facts([band], None if facts == Facts() else changed)
    array = _without_encoding(array, *_TYPE_ENCODING, SCENE_SAMPLE, WITNESS)
    array = array.drop_vars(_covered(array))
    array.attrs = {k: v for k, v in array.attrs.items() if k not in (FACTS_TAG, *VALUE_RANGES)}
    if any(band.tags for band in bands):
        array = array.assign_coords(tags=("band", np.array([band.tags for band in bands], object)))
    return array


def _read_from_a_store(array: xr.DataArray) -> list[str]:
    """The labels that xarray read from Zarr or netCDF, which gives each a type in its encoding."""
    return [k for k in _COORDINATES if k in array.coords and "dtype" in array[k].encoding]


def _stored_with_true_labels(
    array: xr.DataArray, labels: list[str], nodata: float | None, role: str
) -> tuple[xr.DataArray, bool]:
    """In memory there is no witness to ask, so an array that has lost its encoding has changed."""
    history = history_of(array.data, None, _type_in_file(array), nodata)
    is_in_memory = bool(history.blocks) or history.is_on_cluster
    is_changed = history.is_computed or (is_in_memory and "dtype" not in array.encoding)
    if not is_changed or not _has_meaning(array):
        return _foreign_with_true_labels(array, nodata, role)
    return _without_file_s_meaning(array, role).drop_vars(set(labels) - {"tags"}), True


def _without_file_s_meaning(array: xr.DataArray, role: str) -> xr.DataArray:
    notify(
        f"The {role} does not seem to hold its file's values any more, so the file's scale, offset "
        'and unit are ignored. Give true ones as coordinates: assign_coords(unit="m").'
    )
    plain = as_plain_numbers(array)
    plain.attrs = {k: value for k, value in plain.attrs.items() if k not in MEANING_ATTRIBUTES}
    return plain


def _foreign_with_true_labels(
    array: xr.DataArray, nodata: float | None, role: str
) -> tuple[xr.DataArray, bool]:
    """Labels that rioxarray read from a file are judged. Any others are the user's own word."""
    is_read = "rasterio_dtype" in array.encoding or "AREA_OR_POINT" in array.attrs
    has_meaning = is_read and _has_meaning(array.drop_vars(_COORDINATES, errors="ignore"))
    dtype = np.dtype(array.encoding.get(STORED_DTYPE, array.encoding.get("dtype", array.dtype)))
    if not has_meaning and dtype == array.dtype:
        return array, False
    history = history_of(array.data, None, _type_in_file(array), nodata)
    if not (history.is_computed or history.blocks or history.is_on_cluster):
        return array, False
    is_whole = not history.is_computed and _holds_whole_numbers(array, history, dtype)
    if history.is_computed or not (is_whole or dtype.kind == "f"):
        array = _without_encoding(array, *_TYPE_ENCODING)
    if not has_meaning:
        return array, False

    verdict = Verdict.CHANGED if history.is_computed else _compared_with_its_file(array, nodata)
    if verdict in (Verdict.SAME, Verdict.RETOUCHED):
        return array, False
    if verdict is Verdict.UNKNOWN and is_whole:
        notify(
            f"The {role} has a file's scale, offset or unit, and may have been changed since it "
            "was read. Its values are whole numbers, so these are applied. If that is wrong, "
            "delete them from its attrs."
        )
        return array, False
    return _without_file_s_meaning(array, role), True


def _type_in_file(array: xr.DataArray) -> np.dtype:
    """Arithmetic and casts drop the encoding. rioxarray's nodata value still has the type."""
    fill = array.attrs.get("_FillValue")
    fallback = fill.dtype if isinstance(fill, np.generic) else np.float32
    return np.dtype(array.encoding.get("dtype", fallback))


def _holds_whole_numbers(array: xr.DataArray, history: History, dtype: np.dtype) -> bool:
    blocks = history.blocks
    if history.is_on_cluster:
        step = max(array.shape) // _SAMPLES_A_SIDE + 1
        blocks = list(computing.compute(array.data[:, ::step, ::step]))
    return are_whole(blocks, dtype)


def _compared_with_its_file(array: xr.DataArray, nodata: float | None) -> Verdict:
    source = array.encoding.get("source")
    if not source or not Path(source).is_file():
        return Verdict.UNKNOWN
    is_decoded = bool({"scale_factor", "scales"} & array.encoding.keys())
    chunks = {"band": -1, "y": _CHUNK, "x": _CHUNK}
    original = rioxarray.open_rasterio(source, chunks=chunks, mask_and_scale=is_decoded)
    if not isinstance(original, xr.DataArray):
        return Verdict.UNKNOWN
    with original:
        return Witness.of(original, original.dtype).compared_with(array, nodata)

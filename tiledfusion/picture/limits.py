"""A curve that the user gives: as numbers, or as an earlier picture."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from tiledfusion.errors import InputError
from tiledfusion.graphs import computing
from tiledfusion.picture.tone_curve import Curve
from tiledfusion.scene.labelling.value_labels import SCENE_SAMPLE, PendingRecord
from tiledfusion.scene.raster import PROVENANCE
from tiledfusion.storage.address import is_address
from tiledfusion.writers.destination import is_taken
from tiledfusion.writers.finished import finished_provenance
from tiledfusion.writers.workspace.identity import CURVE_KEY
from tiledfusion.writers.workspace.store import location_of

Limits = str | os.PathLike[str] | Sequence[float] | Sequence[Sequence[float]] | xr.DataArray
AnyCurve = TypeVar("AnyCurve", bound="Curve | PendingCurve")

_FORM = "LOW,HIGH once, or for each of the three bands as LOW,HIGH:LOW,HIGH:LOW,HIGH"


@dataclass(frozen=True, eq=False, repr=False)
class PendingCurve(PendingRecord):
    """In the encoding of a lazy picture, whose scene is not surveyed until it is computed."""

    delayed: Delayed
    units: str

    def computed(self) -> Curve:
        if (curve := computing.compute(self.delayed)[0]) is None:
            raise InputError("The earlier picture is all nodata, so it has no stretch to give.")
        return curve

    def recorded_in(self, picture: xr.DataArray) -> xr.DataArray:
        """For `write`: surveys the scene, and puts the curve in the picture's provenance."""
        if (curve := computing.compute(self.delayed)[0]) is None:
            return picture
        record = json.loads(picture.attrs.get(PROVENANCE, "{}")) | {CURVE_KEY: curve.record}
        return picture.assign_attrs({PROVENANCE: json.dumps(record)})

    def __deepcopy__(self, memo: Any) -> "PendingCurve":
        return self  # xarray copies an encoding with every array, and the graph may hold pixels


def given_curve(limits: Limits) -> Curve | PendingCurve:
    if isinstance(limits, xr.DataArray):
        if isinstance(pending := limits.encoding.get(SCENE_SAMPLE), PendingCurve):
            return pending
        return _curve_in(json.loads(limits.attrs.get(PROVENANCE, "{}")), "the array given")
    if not isinstance(limits, str | os.PathLike):
        return _curve_between(limits)
    try:
        numbers = [list(map(float, pair.split(","))) for pair in os.fspath(limits).split(":")]
    except ValueError:
        return _curve_of_file(limits)
    return _curve_between(numbers)


def _curve_between(numbers: Any) -> Curve:
    try:
        pairs = np.array(numbers, float, ndmin=2)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape not in ((1, 2), (3, 2)):
        raise InputError(f"The limits must be {_FORM}, not {numbers!r}.")
    for low, high in pairs.tolist():
        if not 0 < high - low < np.inf:
            raise InputError(
                f"The limits {low:g},{high:g} must be finite, with black first and below white."
            )
    return Curve(tuple((low, high) for low, high in np.broadcast_to(pairs, (3, 2)).tolist()))


def _curve_of_file(name: str | os.PathLike[str]) -> Curve:
    is_named = bool(os.fspath(name).strip())
    if not is_named or not is_taken(location := location_of(name)):
        shown = location if is_named and is_address(name) else os.fspath(name)
        raise InputError(f"The limits '{shown}' are neither an existing picture nor {_FORM}.")
    return _curve_in(finished_provenance(location), str(location))


def _curve_in(provenance: dict[str, Any], source: str) -> Curve:
    if CURVE_KEY not in provenance:
        raise InputError(
            f"No stretch is recorded in {source}. Give a picture that this release's --stretch "
            f"made, with its .aux.xml file if it has one, or {_FORM}."
        )
    return Curve.from_record(provenance[CURVE_KEY], source)


def in_units(curve: AnyCurve, units: str) -> AnyCurve:
    """The curve for an image that holds `units`."""
    if curve.units not in (None, units):
        raise InputError(
            f"The earlier picture's limits are in {curve.units}, but this image holds {units}. "
            "Stretch both in the same units, or give the limits as numbers."
        )
    return replace(curve, units=units)

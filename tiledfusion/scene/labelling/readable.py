"""Facts from the bands' tags as coordinates, which a repr shows and `xr.concat` lines up."""

from datetime import UTC
from typing import Any

import numpy as np
import xarray as xr

from tiledfusion.errors import InputError
from tiledfusion.scene.labelling.acquisition import Facts, facts_by_band
from tiledfusion.scene.labelling.bands import bands_of

_ANGLES = ("sun_elevation", "sun_azimuth", "off_nadir")
READABLE_FACTS = ("satellite", *_ANGLES)


def _time_of(facts: Facts) -> np.datetime64 | None:
    """In UTC."""
    if facts.time is None:
        return None
    in_utc = facts.time.astimezone(UTC) if facts.time.tzinfo else facts.time
    return np.datetime64(in_utc.replace(tzinfo=None), "ns")


def _scalars(facts: Facts) -> dict[str, Any]:
    """An unknown angle is NaN, since `xr.concat` needs the same coordinates on each date."""
    if facts.time is None:
        return {}
    angles = {name: np.array(getattr(facts, name), float) for name in _ANGLES}
    return {"time": _time_of(facts), "satellite": np.array(facts.satellite, object), **angles}


def with_readable_facts(image: xr.DataArray, taken_as: xr.DataArray | None = None) -> xr.DataArray:
    """A (band, y, x) image with its time, satellite and angles, or with those of `taken_as`.

    If it has a scale or an offset, it gets both. Coordinates that it has already are kept.
    """
    try:
        facts = facts_by_band(image if taken_as is None else taken_as)
    except InputError:  # a fusion needs no facts, and each step that does will report this
        facts = [Facts()]
    is_one_acquisition = len({each.time for each in facts}) == 1
    added = _scalars(facts[0]) if is_one_acquisition else {}
    if facts[0].converted_to or {"scale", "offset"} & image.coords.keys():
        for key in ("scale", "offset"):
            added[key] = ("band", [float(getattr(band, key)) for band in bands_of(image)])
    return image.assign_coords({k: value for k, value in added.items() if k not in image.coords})

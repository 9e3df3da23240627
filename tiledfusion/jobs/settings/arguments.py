"""Checks a caller's arguments, and brings each to the one form that the command gives it.

An interrupted run records these forms, so the command can resume what Python began.
`--help` loads this module, so each function imports what is heavy when it is called.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tiledfusion.errors import InputError
from tiledfusion.jobs.settings import text_forms

if TYPE_CHECKING:
    from tiledfusion.writers.workspace.store import Location

PathLike = str | os.PathLike[str]
Bands = str | Sequence[int | str]
WindowLike = str | Sequence[int]
Affine = str | Sequence[float] | Sequence[Sequence[float]]
Numbers = str | Sequence[float]
Parameter = float | str | Sequence[float] | None


def path(option: str, value: PathLike) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{option} must be a path, not a {type(value).__name__}.")
    return Path(value).expanduser()


def location(option: str, value: PathLike) -> "Location":
    """Somewhere to write: an absolute path, or an address in a bucket."""
    from tiledfusion.writers.workspace.store import location_of

    path(option, value)  # only a check: Path would alter an address
    return location_of(value)


def count(option: str, value: int, least: int = 1) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def number(option: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{option} must be a number, not {value!r}.") from None


def positive(option: str, value: Any) -> float:
    if not isinstance(value, Real) or not float(value) > 0:
        raise InputError(f"{option} must be a positive number, not {value!r}.")
    return float(value)


def mapping(option: str, value: Mapping[str, Any] | None) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{option} must be a mapping of names to values, not {value!r}.")
    return dict(value or {})


def bands(option: str, value: Bands) -> list[str]:
    names = text_forms.NAMES.read(option, value)
    if not isinstance(names, Iterable) or not (chosen := [str(name) for name in names]):
        raise InputError(f"bands must list numbers from 1 or names, not {value!r}.")
    return chosen


def band_names(_option: str, value: str | Sequence[str]) -> list[str]:
    from tiledfusion.scene.labelling.naming import checked_names

    return checked_names(value)


def window(option: str, value: WindowLike) -> tuple[int, int, int, int]:
    import numpy as np

    numbers = np.array(text_forms.WINDOW.read(option, value), object)
    if numbers.shape != (4,) or not all(isinstance(number, Integral) for number in numbers):
        raise InputError(f"window must be (row, column, height, width) in pixels, not {value!r}.")
    row, column, height, width = map(int, numbers)
    return row, column, height, width


def _lists(option: str, value: Any, form: text_forms.TextForm, depth: int) -> Any:
    """A word such as "auto", or floats in lists nested `depth` deep."""
    import numpy as np

    parsed = form.read(option, value)
    if isinstance(parsed, str):
        return parsed
    try:
        return np.array(parsed, float, ndmin=depth).tolist()
    except (TypeError, ValueError):
        raise InputError(f"{option}: {value!r} is not of the form {form.name}.") from None


def shift(option: str, value: Any) -> str | list[list[float]]:
    return "none" if value is None else _lists(option, value, text_forms.SHIFT, depth=2)


def sigma(option: str, value: Any) -> str | list[float]:
    return _lists(option, value, text_forms.SIGMA, depth=1)


def affine(option: str, value: Any) -> list[list[float]]:
    if hasattr(value, "to_gdal"):  # an affine.Affine, whose last three terms are constant
        value = tuple(value)[:6]
    return _lists(option, value, text_forms.AFFINE, depth=2)


def memory_limit(option: str, value: float | str) -> float:
    limit = positive(option, text_forms.SIZE.read(option, value))
    if limit < 1e6:
        raise InputError(f"The memory limit is only {limit:g} bytes. Give a unit, as in 4GB.")
    return limit


def calibration(option: str, value: Any) -> Any:
    from tiledfusion.calibration.record import Calibration
    from tiledfusion.storage.address import is_address

    if isinstance(value, Calibration):
        return value
    # A run cannot replace what is at an address, so only its content matters.
    return Calibration.load(value) if is_address(value) else path(option, value)


def heights(option: str, value: Any) -> Any:
    import xarray as xr

    if isinstance(value, str | os.PathLike):
        return os.path.expanduser(value)  # noqa: PTH111  (Path would alter an address)
    if not isinstance(value, xr.DataArray):
        raise InputError(f"{option} must be a path or a DataArray, not a {type(value).__name__}.")
    return value


def dem(option: str, value: Any) -> Any:
    """One source, or a tuple of several."""
    if not isinstance(value, list | tuple):
        return heights(option, value)
    if not value:
        raise InputError(f"{option} is an empty list. Give at least one raster, or None.")
    sources = tuple(heights(option, item) for item in value)
    return sources if len(sources) > 1 else sources[0]


def units(option: str, value: str) -> str:
    from tiledfusion.radiometry.units import UNITS

    if value not in UNITS:
        raise InputError(f"{option} must be one of {', '.join(UNITS)}, not {value!r}.")
    return value


def limits(_option: str, value: Any) -> Any:
    from tiledfusion.picture.limits import PendingCurve, given_curve

    curve = given_curve(value)
    return curve.computed() if isinstance(curve, PendingCurve) else curve


def bbox(option: str, value: Numbers) -> Any:
    from tiledfusion.mapping.ortho.map_grid import checked_bbox

    return checked_bbox(text_forms.BBOX.read(option, value))


def crs(_option: str, value: Any) -> Any:
    from tiledfusion.mapping.ortho.map_grid import checked_crs

    return checked_crs(value)


def resolution(option: str, value: float | Numbers) -> Any:
    from tiledfusion.mapping.ortho.map_grid import checked_resolution

    return checked_resolution(text_forms.RESOLUTION.read(option, value))


def like(_option: str, value: Any) -> Any:
    from tiledfusion.mapping.ortho.given_grid import GivenGrid

    return GivenGrid.of(value)

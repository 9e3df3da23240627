"""Checks a caller's arguments, and brings each to the one form that the command gives it.

An interrupted run records these forms, so the command can resume what Python began.
"""

import os
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from tiledfusion.errors import InputError
from tiledfusion.jobs import text_forms
from tiledfusion.writers.workspace.store import Location, location_of

PathLike = str | os.PathLike[str]
Bands = str | Sequence[int | str]
WindowLike = str | Sequence[int]
Affine = str | Sequence[float] | Sequence[Sequence[float]]
Parameter = float | str | Sequence[float] | None


def path(option: str, value: PathLike) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{option} must be a path, not a {type(value).__name__}.")
    return Path(value).expanduser()


def location(option: str, value: PathLike) -> Location:
    """Somewhere to write: an absolute path, or an address in a bucket."""
    path(option, value)  # only a check: Path would alter an address
    return location_of(value)


def count(option: str, value: int | None, least: int = 1) -> int | None:
    if value is None:
        return None
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def positive(option: str, value: Any) -> float:
    if not isinstance(value, Real) or not float(value) > 0:
        raise InputError(f"{option} must be a positive number, not {value!r}.")
    return float(value)


def mapping(option: str, value: Mapping[str, Any] | None) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{option} must be a mapping of names to values, not {value!r}.")
    return dict(value or {})


def bands(value: Bands | None) -> list[str] | None:
    if value is None:
        return None
    names = text_forms.NAMES.read("bands", value)
    if not np.iterable(names) or not (chosen := [str(name) for name in names]):
        raise InputError(f"bands must list numbers from 1 or names, not {value!r}.")
    return chosen


def window(value: WindowLike | None) -> tuple[int, int, int, int] | None:
    if value is None:
        return None
    numbers = np.array(text_forms.WINDOW.read("window", value), object)
    if numbers.shape != (4,) or not all(isinstance(number, Integral) for number in numbers):
        raise InputError(f"window must be (row, column, height, width) in pixels, not {value!r}.")
    row, column, height, width = map(int, numbers)
    return row, column, height, width


def _lists(option: str, value: Any, form: text_forms.TextForm, depth: int) -> Any:
    """A word such as "auto", or floats in lists nested `depth` deep."""
    parsed = form.read(option, value)
    if isinstance(parsed, str):
        return parsed
    try:
        return np.array(parsed, float, ndmin=depth).tolist()
    except (TypeError, ValueError):
        raise InputError(f"{option}: {value!r} is not of the form {form.pattern}.") from None


def shift(value: Any) -> str | list[list[float]]:
    return "none" if value is None else _lists("shift", value, text_forms.SHIFT, depth=2)


def sigma(value: Any) -> str | list[float]:
    return _lists("sigma", value, text_forms.SIGMA, depth=1)


def affine(value: Any) -> list[list[float]] | None:
    if hasattr(value, "to_gdal"):  # an affine.Affine, whose last three terms are constant
        value = tuple(value)[:6]
    return None if value is None else _lists("affine", value, text_forms.AFFINE, depth=2)


def memory_limit(value: float | str | None) -> float | None:
    if value is None:
        return None
    limit = positive("memory_limit", text_forms.SIZE.read("memory_limit", value))
    if limit < 1e6:
        raise InputError(f"The memory limit is only {limit:g} bytes. Give a unit, as in 4GB.")
    return limit

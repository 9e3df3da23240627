"""Finding the time axis of a cube, and taking the cube apart into dates."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from tiledfusion.errors import InputError, notices_to, notify

_TIME_NAMES = {"time", "t", "date", "dates", "datetime", "solar_day", "year", "month", "season"}
_SPATIAL_NAMES = [("y", "x"), ("latitude", "longitude"), ("lat", "lon")]


def spatial_dimensions(array: xr.DataArray) -> tuple[Hashable, ...]:
    """The names of the rows and the columns: known ones, or else the last two."""
    known = (names for names in _SPATIAL_NAMES if set(names) <= set(array.dims))
    return next(known, array.dims[-2:])


def _holds_dates(array: xr.DataArray, dimension: Hashable) -> bool:
    if str(dimension).lower() in _TIME_NAMES:
        return True
    labels = array[dimension]
    is_cf_time = labels.attrs.get("axis") == "T" or " since " in str(labels.attrs.get("units"))
    # Dates as objects: datetime's, cftime's, and pandas' periods.
    return labels.dtype.kind in "mM" or is_cf_time or hasattr(labels.to_numpy()[0], "year")


def time_dimension(image: xr.DataArray | xr.Dataset) -> Hashable | None:
    """The dimension along which there are several dates, if there is one."""
    arrays = [image] if isinstance(image, xr.DataArray) else list(image.data_vars.values())
    for array in arrays:
        spatial = spatial_dimensions(array)
        for name in array.dims:
            if name not in spatial and array.sizes[name] > 1 and _holds_dates(array, name):
                return name
    return None


@dataclass(frozen=True)
class TimeAxis:
    """A cube's dates."""

    dimension: Hashable
    length: int
    coordinates: dict[Hashable, xr.Variable]  # all that vary with the date, but not over the image

    @classmethod
    def of(cls, image: xr.DataArray | xr.Dataset) -> "TimeAxis | None":
        dimension = time_dimension(image)
        if dimension is None:
            return None
        coordinates = {
            name: coordinate.variable
            for name, coordinate in image.coords.items()
            if dimension in coordinate.dims and set(coordinate.dims) <= {dimension, "band"}
        }
        return cls(dimension, image.sizes[dimension], coordinates)

    @property
    def labels(self) -> np.ndarray | None:
        variable = self.coordinates.get(self.dimension)
        return None if variable is None else variable.to_numpy()

    def describe(self, position: int) -> str:
        """A date, for messages."""
        label = position if self.labels is None else self.labels[position]
        if isinstance(label, np.datetime64):
            return str(label.astype("datetime64[s]"))
        return f"{self.dimension} {label}"

    @contextmanager
    def naming_date(self, position: int) -> Iterator[None]:
        """Put the date before the errors and notices that arise inside."""
        date, notices = self.describe(position), []
        try:
            with notices_to(lambda *notice: notices.append(notice)):
                yield
        except InputError as error:
            raise InputError(f"{date}: {error}") from error
        for message, category in notices:
            notify(f"{date}: {message}", category)

    def split(self, image: Any) -> list[Any]:
        """The image of each date."""
        return [image.isel({self.dimension: position}) for position in range(self.length)]

    def stacked(
        self, dates: Sequence[xr.DataArray], is_kept: Callable[[Hashable], bool]
    ) -> xr.DataArray:
        """A cube of lazy images, labelled as the first, with those of our coordinates `is_kept`."""
        first = dates[0]
        coordinates = {
            name: coordinate.variable
            for name, coordinate in first.coords.items()
            if name != self.dimension and name not in self.coordinates
        }
        coordinates |= {name: each for name, each in self.coordinates.items() if is_kept(name)}
        data = da.stack([date.data for date in dates])
        cube = xr.DataArray(data, coordinates, (self.dimension, *first.dims), attrs=first.attrs)
        cube.name, cube.encoding = first.name, dict(first.encoding)
        return cube

    def check_same_dates(self, ms_axis: "TimeAxis") -> None:
        """Raise InputError unless this axis, the pan's, has the MS's dates in the MS's order."""
        if self.length != ms_axis.length:
            difference = f"The pan has {self.length} dates and the MS has {ms_axis.length}"
        elif self.labels is None or ms_axis.labels is None:
            return
        elif (differing := np.flatnonzero(self.labels != ms_axis.labels)).size:
            first = differing[0]
            difference = (
                f"The pan has {self.describe(first)} where the MS has {ms_axis.describe(first)}"
            )
        else:
            return
        raise InputError(
            f"{difference}. Load both from the same items, or keep the dates they share: "
            'xr.align(pan, ms, exclude=["band", "y", "x"]).'
        )

"""Reads control points: a table with a header, or a `.points` file of QGIS's georeferencer."""

import codecs
import csv
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.errors import CRSError

from tiledfusion.errors import InputError, notify
from tiledfusion.files import digest, first_cause
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.sensor_model import SensorModel
from tiledfusion.mapping.ground.frames import Frame, degrees
from tiledfusion.redaction import redacted
from tiledfusion.storage.reading import read_whole

_COLUMNS = ("row", "column", "lon", "lat")
_QGIS_COLUMNS = ("sourcey", "sourcex", "mapx", "mapy")
_OTHER_NAMES = {
    "col": "column",
    "long": "lon",
    "lng": "lon",
    "longitude": "lon",
    "latitude": "lat",
    "pixelx": "sourcex",
    "pixely": "sourcey",
    "id": "name",
}
_UNCLEAR_HEIGHTS = re.compile(r"[zh]|alt(itude)?|elev(ation)?|.*height.*")
_UNIT = re.compile(r"[ _]*[(\[]?(?<![a-z])(m|met(re|er)s|px|pixels|deg(rees)?|°)[)\]]?$")
_NO_POINT = re.compile(r"#.*|(grand )?totals?:?", re.I)  # a line's first cell
# Without a fraction, the comma of 1,234 could be a decimal mark.
_GROUPED = re.compile(r"[+-]?\d{1,3}((,\d{3})+\.\d+|(\s\d{3})+(\.\d+)?)")
_DELIMITERS = ",;\t| "
_MOST_BYTES = 20_000_000  # far more than any table, so that an image is not read as one


@dataclass(frozen=True, eq=False)
class PointTable:
    label: str  # the file, for messages
    names: list[str]  # of the points, for messages
    positions: NDArray  # (2, point): row and column; from QGIS, its source's y and x
    ground: NDArray  # (longitude or latitude, point)
    heights: NDArray  # above the ellipsoid; NaN where none is given
    is_from_qgis: bool

    @classmethod
    def read(cls, name: str | os.PathLike[str]) -> "PointTable":
        label = redacted(os.fspath(name))
        lines = _text_of(name, label).splitlines()
        header, rows = _rows_of(lines, label)
        is_from_qgis = not set(_COLUMNS) <= set(header)
        columns = _QGIS_COLUMNS if is_from_qgis else _COLUMNS
        for column in (*columns, "height"):
            if header.count(column) > 1:
                raise InputError(f"{label} has two columns for {column}. Remove one.")
        if "height" not in header and (unclear := [*filter(_UNCLEAR_HEIGHTS.fullmatch, header)]):
            notify(
                f"In {label}, the column {unclear[0]!r} is not used. If it is in metres above "
                "the ellipsoid, name it height."
            )
        rows = {line: row for line, row in rows.items() if row.get("enable") != "0"}
        # Coordinates have fractions, so they show which decimal mark the table has.
        has_commas = not any("." in row[key] for row in rows.values() for key in columns[2:])
        numbers = [
            [
                _number(row.get(key, ""), key, has_commas, f"{label}, line {line}")
                for key in (*columns, "height")
            ]
            for line, row in rows.items()
        ]
        values = np.reshape(numbers, (-1, 5)).T
        ground = _in_degrees(values[2:4], lines, label) if is_from_qgis else values[2:4]
        names = [
            f"{row.get('name') or number} (line {line})"
            for number, (line, row) in enumerate(rows.items(), start=1)
        ]
        # A repeated point is no second witness.
        kept = np.sort(np.unique(values[:4], axis=1, return_index=True)[1])
        names = [names[at] for at in kept]
        return cls(label, names, values[:2, kept], ground[:, kept], values[4, kept], is_from_qgis)

    @property
    def contents(self) -> str:
        """A digest of the points."""
        return digest(np.vstack([self.positions, self.ground, self.heights]).tolist())

    def pixels_in(self, grid: Grid) -> NDArray:
        """(row or column, point), from the outer corner."""
        if not self.is_from_qgis:
            return self.positions
        y, x = self.positions
        if grid.is_mapped:  # then newer versions of QGIS give the image's own map coordinates
            pixels = SensorModel(grid, "map").to_pixels(np.array([x, y]))
            if is_inside(pixels, grid).any():
                return pixels
        return np.array([-y, x])


def is_inside(pixels: NDArray, grid: Grid) -> NDArray:
    (row, column), (height, width) = pixels, grid.shape
    return (row >= 0) & (row <= height) & (column >= 0) & (column <= width)


def _text_of(name: str | os.PathLike[str], label: str) -> str:
    try:
        is_large = os.path.isfile(name) and Path(name).stat().st_size > _MOST_BYTES  # noqa: PTH113
        content = b"\0" if is_large else read_whole(name)
    except OSError as error:
        cause = error.strerror or first_cause(error)
        raise InputError(f"The control points {label} cannot be read: {cause}.") from error
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only a point's name can have a letter that an old code page would spell differently.
    text = content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise InputError(f"{label} is no text file. Save the control points as CSV.")
    return text.replace("\x1a", "")  # with which DOS ends a file


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    reader = csv.reader(
        [line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True
    )
    return [cell.strip() for cell in next(reader)]


def _column_name(cell: str) -> str:
    name = _UNIT.sub("", cell.lower().lstrip("# "))
    return _OTHER_NAMES.get(name, name)


def _header_of(lines: list[str], label: str) -> tuple[int, str, list[str]]:
    """Its line's number, its delimiter and its names. A title may come before it."""
    for number, line in enumerate(lines, start=1):
        for delimiter in _DELIMITERS:
            names = [_column_name(cell) for cell in _cells(line.lstrip("#"), delimiter)]
            if set(_COLUMNS) <= set(names) or set(_QGIS_COLUMNS) <= set(names):
                return number, delimiter, names
    raise InputError(
        f"{label} needs a header that names the columns row, column, lon and lat, and optionally "
        "height. A .points file from QGIS will do too."
    )


def _rows_of(lines: list[str], label: str) -> tuple[list[str], dict[int, dict[str, str]]]:
    """The columns' names, and the points' cells by the numbers of their lines."""
    start, delimiter, header = _header_of(lines, label)
    rows = {}
    for number, line in enumerate(lines[start:], start + 1):
        cells = _cells(line, delimiter)
        if not any(cells) or _NO_POINT.fullmatch(cells[0]) or [*map(_column_name, cells)] == header:
            continue
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise InputError(
                f"{label}, line {number}: {line.strip()[:60]!r} does not have the header's "
                f"{len(header)} cells. Mend it, or begin it with #."
            )
        rows[number] = dict(zip(header, cells, strict=False))
    return header, rows


def _number(cell: str, column: str, has_commas: bool, place: str) -> float:
    if not cell and column == "height":
        return math.nan
    text = cell.replace("\N{MINUS SIGN}", "-")
    text = text.translate(str.maketrans(",.", ".,")) if has_commas else text
    text = re.sub(r"[,\s]", "", text) if _GROUPED.fullmatch(text) else text
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d\d?)?", text):
        raise InputError(
            f"{place}: the {column} is {cell!r}. Write a plain number, such as "
            f"1234{',' if has_commas else '.'}5, or begin the line with #."
        )
    return float(text)


def _in_degrees(points: NDArray, lines: list[str], label: str) -> NDArray:
    """QGIS states its map's CRS in a comment, which early versions did not."""
    stated = next((line[5:].strip() for line in lines if line.startswith("#CRS:")), "")
    if not stated:
        if np.abs(points).max(initial=0) > 360:
            raise InputError(
                f"{label} states no CRS, and is not in degrees. Add a first line such as "
                "#CRS: EPSG:32636."
            )
        return points
    try:
        return Frame.of(CRS.from_user_input(stated)).to(degrees(), points)
    except CRSError as error:
        raise InputError(f"The #CRS line of {label} cannot be understood: {error}") from error

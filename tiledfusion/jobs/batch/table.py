"""The paths in a spreadsheet's CSV or TSV file, without its headings and its other columns."""

import csv
import io
import re
from collections.abc import Callable

from tiledfusion.errors import InputError, notify
from tiledfusion.storage.address import is_address

Row = list[str]

_DELIMITERS = "\t;,|"
_STATED_DELIMITER = re.compile(r'"?sep=(.)"?\n', re.I)  # a first line that Excel understands
_FILE = re.compile(r"\.(tiff?|jp2|ntf|vrt|img|til|xml|zip|tar|tgz|gz)$", re.I)
_FOLDERS = re.compile(r"[^\W\d][/\\]|[/\\][^\W\d]")  # a slash, but not a date's
_FOOTER = re.compile(r"(grand )?totals?:?|```", re.I)
_HEADING = re.compile(r"(path|order|scene|folder|file|input|product|name|pan|ms)s?", re.I)


def _rows(text: str, delimiter: str, exists: Callable[[str], bool]) -> list[Row]:
    lines = io.StringIO(text).readlines()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    for row in reader:
        line = lines[reader.line_num - 1].strip()
        if any(cells := [cell.strip() for cell in row]):
            rows.append([line] if exists(line) else cells)  # one name, typed without its quotes
    return rows


def _without_comments(rows: list[Row], label: str, exists: Callable[[str], bool]) -> list[Row]:
    for first, *others in rows:
        if first.startswith("#") and any(cell and exists(cell) for cell in others):
            notify(f"In {label}, the row {first!r} begins with #, so it is no scene.")
    return [row for row in rows if not row[0].startswith("#")]


def _table(text: str, exists: Callable[[str], bool]) -> list[Row]:
    """The delimiter depends on the spreadsheet's language. The right one gives the most paths."""
    if stated := _STATED_DELIMITER.match(text):
        return _rows(text[stated.end() :], stated[1], exists)

    def merit(rows: list[Row]) -> tuple[int, int]:
        cells = [cell for row in rows for cell in row if cell]
        return sum(map(exists, cells)), len(cells)

    return max((_rows(text, delimiter, exists) for delimiter in _DELIMITERS), key=merit)


def _columns_with(rows: list[Row], is_path: Callable[[str], object]) -> list[int]:
    return sorted({at for row in rows for at, cell in enumerate(row) if cell and is_path(cell)})


def _pan_first(columns: list[int], rows: list[Row]) -> list[int]:
    """By their headings, if they have any. Bands keep their order."""
    pan, ms = (_columns_with(rows, re.compile(word, re.I).fullmatch) for word in ("pan", "ms"))
    return sorted(columns, key=lambda at: (at not in pan, at in ms and not pan))


def _headings(rows: list[Row], is_path: Callable[[str], object]) -> int:
    """How many rows come before the first scene."""
    first = next((at for at, row in enumerate(rows) if any(map(is_path, row))), None)
    if first is None:
        return int(all(map(_HEADING.fullmatch, rows[0])))
    # "orders", above "orders/north", is a heading although there is such a folder.
    below = [cell for row in rows[first + 1 :] for cell in row]
    return first + all(
        _HEADING.fullmatch(cell) and any(other.startswith(f"{cell}/") for other in below)
        for cell in rows[first]
    )


def paths_by_row(text: str, label: str, exists: Callable[[str], bool]) -> list[Row]:
    """Each scene's paths. A column counts if any of its cells is a path.

    So a mistyped path is kept, to be reported as its scene's failure.
    """

    def is_file(cell: str) -> object:
        return exists(cell) or is_address(cell) or _FILE.search(cell)

    try:
        rows = _without_comments(_table(text, exists), label, exists)
    except csv.Error as error:
        raise InputError(f"{label} is no table: {error}. Save it as CSV.") from error
    columns = _columns_with(rows, is_file) or _columns_with(rows, _FOLDERS.search) or [0]
    columns = _pan_first(columns, rows)
    rows = [[row[at] for at in columns if at < len(row) and row[at]] for row in rows]
    if not (rows := [list(dict.fromkeys(row)) for row in rows if row]):
        return []
    headings = _headings(rows, lambda cell: is_file(cell) or _FOLDERS.search(cell))
    for row in rows[:headings]:
        if not all(map(_HEADING.fullmatch, row)):
            notify(f"In {label}, {', '.join(row)!r} names no file, and is taken as a heading.")
    rows = rows[headings:]
    return [row for row in rows if any(map(is_file, row)) or not any(map(_FOOTER.fullmatch, row))]

"""From a TOML value to what the command line would give for the same option."""

import json
import os
import re
from typing import Any

import click

from tiledfusion.jobs.settings import text_forms
from tiledfusion.jobs.settings.options import DECLARATIONS

# Options that the command line leaves as text, though they may be numbers.
_NUMBER_OR_TEXT = {"acquisition", "crs"}
_LISTS_OR_TEXT = {"limits"}


def option_value(option: click.Option, value: Any) -> Any:
    """Raises click.BadParameter. A value is spelt out, so that the command's own types check it."""
    if option.is_flag:
        if not isinstance(value, bool):
            raise _wrong("true or false, without quotes", value)
        return value
    if option.type is text_forms.PAIR:
        return _pairs(value)
    if option.multiple:
        return tuple(_single(option, item) for item in _items(value))
    return _single(option, value)


def _wrong(wanted: str, value: Any) -> click.BadParameter:
    shown = json.dumps(value, default=str, ensure_ascii=False)
    return click.BadParameter(f"it takes {wanted}, not {shown}.")


def _items(value: Any) -> list[Any]:
    if value == []:
        raise click.BadParameter("it is empty. Give a value, or leave the line out.")
    return value if isinstance(value, list) else [value]


def _word(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise _wrong("a number or a text", value)
    if not str(value).strip():
        raise click.BadParameter("it is empty. Give a value, or leave the line out.")
    return str(value)


def _listed(value: Any, separator: str = ",") -> str:
    """[1, 2] as 1,2 and [[1, 2], [3, 4]] as 1,2:3,4."""
    items = _items(value)
    if all(isinstance(item, list) for item in items):
        return ":".join(",".join(map(_word, _items(group))) for group in items)
    return separator.join(map(_word, items))


def _single(option: click.Option, value: Any) -> Any:
    kind = option.type
    is_list = isinstance(kind, text_forms.TextForm) and kind is not text_forms.SIZE
    if is_list or option.name in _LISTS_OR_TEXT:
        text = _listed(value, "/" if kind is text_forms.SHARD else ",")
    elif kind is click.STRING and option.name not in _NUMBER_OR_TEXT and not isinstance(value, str):
        raise _wrong("a text in quotes", value)
    else:
        text = _word(value)
    if option.name != "crs" and re.search(r"[\x00-\x1f]", text):  # WKT may have several lines
        raise click.BadParameter(
            f"{text!r} holds a control character. Put a path with backslashes in single quotes."
        )
    return kind.convert(os.path.expanduser(text), None, None)  # noqa: PTH111  (it may be an address)


def _pairs(value: Any) -> dict[str, str]:
    if not isinstance(value, dict):
        pairs = [] if value == [] else _items(value)
        if not all(isinstance(pair, str) for pair in pairs):
            raise _wrong('a table, or texts such as "KEY=VALUE"', value)
        return dict(text_forms.PAIR.convert(pair, None, None) for pair in pairs)
    for key in value:
        if key.replace("-", "_") in (*DECLARATIONS, "output", "json", "dry_run", "shard"):
            raise click.BadParameter(
                f"{key} is an option, but stands in this table. Move it above the table's heading."
            )
    return {
        key: ("YES" if item else "NO") if isinstance(item, bool) else _listed(item)
        for key, item in value.items()
    }

"""Options as the command line spells them. Imports nothing heavy, so that `--help` is quick."""

import re
from collections.abc import Callable
from typing import Any

import click

from tiledfusion.errors import InputError


class TextForm(click.ParamType):
    def __init__(self, pattern: str, parse: Callable[[str], Any]) -> None:
        """Help and errors show `pattern`. `parse` raises ValueError on text of another form."""
        self.name, self._parse = pattern, parse

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value.strip()) if isinstance(value, str) else value
        except ValueError:
            self.fail(f"{value!r} is not of the form {self.name}.", param, ctx)

    def read(self, option: str, value: Any) -> Any:
        """For a caller in Python: parse `value` if it is text, and else return it as it is."""
        try:
            return self.convert(value, None, None)
        except click.BadParameter as error:
            raise InputError(f"{option}: {error.message}") from None


def _numbers(text: str, count: int | None = None) -> list[float]:
    numbers = [float(part) for part in text.split(",")]
    if count not in (None, len(numbers)):
        raise ValueError
    return numbers


def _groups(text: str, count: int) -> list[list[float]]:
    return [_numbers(group, count) for group in text.split(":")]


def _window(text: str) -> tuple[int, int, int, int]:
    row, column, height, width = map(int, text.split(","))
    return row, column, height, width


def _shard(text: str) -> tuple[int, int]:
    number, count = map(int, text.split("/"))
    return number, count


def _pair(text: str) -> tuple[str, str]:
    key, value = text.split("=", 1)
    return key.strip(), value.strip()


def _bytes(text: str) -> float:
    match = re.fullmatch(r"([\d.]+(?:e\d+)?)\s*([kmgt]?)(i?)b?", text.lower())
    if not match:
        raise ValueError
    number, prefix, is_binary = match.groups()
    power = ["", "k", "m", "g", "t"].index(prefix)
    return float(number) * (1024 if is_binary else 1000) ** power


NUMBERS = TextForm("X[,X...]", _numbers)
NAMES = TextForm("NAME[,NAME...]", lambda text: [name.strip() for name in text.split(",")])
PAIR = TextForm("KEY=VALUE", _pair)
SHIFTS = TextForm("DY,DX[:DY,DX...]", lambda text: _groups(text, 2))
SHIFT = TextForm(
    "auto|local|none|DY,DX[:DY,DX...]",
    lambda text: text if text in ("auto", "local", "none") else _groups(text, 2),
)
SIGMA = TextForm("auto|S[,S...]", lambda text: text if text == "auto" else _numbers(text))
AFFINE = TextForm("A,B,C,D,E,F[:...]", lambda text: _groups(text, 6))
WINDOW = TextForm("ROW,COL,HEIGHT,WIDTH", _window)
BBOX = TextForm("WEST,SOUTH,EAST,NORTH", lambda text: _numbers(text, 4))
RESOLUTION = TextForm("R[,RY]", _numbers)
SHARD = TextForm("K/N", _shard)
SIZE = TextForm("SIZE", _bytes)

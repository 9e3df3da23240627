"""A TOML file of options, and how it yields to the options that are given with it."""

import codecs
import functools
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, ParamSpec, TypeVar

import click

from tiledfusion.errors import InputError
from tiledfusion.jobs.settings import arguments
from tiledfusion.jobs.settings.options import DECLARATIONS, IMPLY_A_MAP
from tiledfusion.jobs.settings.toml_values import option_value
from tiledfusion.redaction import redacted

Given = ParamSpec("Given")
Returned = TypeVar("Returned")

_LARGEST = 1 << 20  # bytes. An image given by mistake is not read whole.
# The options on one side cannot go with those on the other.
_RIVALS = (
    ({"like"}, {"crs", "resolution"}),
    ({"dem"}, {"height"}),
    ({"gcps"}, {"align_to"}),
    ({"workers"}, {"scheduler"}),
    ({"quiet"}, {"verbose"}),
)


def key_of(option: click.Option) -> str:
    return _normal(max(option.opts, key=len))


def _normal(key: str) -> str:
    return key.lstrip("-").replace("-", "_")


def _table_in(name: arguments.PathLike) -> dict[str, Any]:
    if isinstance(name, str) and "://" in name:
        raise InputError(f"The configuration {redacted(name)} must be a local file. Copy it here.")
    try:
        with arguments.path("config", name).open("rb") as file:
            content = file.read(_LARGEST + 1)
    except OSError as error:
        raise InputError(f"Cannot read the configuration {name}: {error.strerror}.") from error
    if len(content) > _LARGEST:
        raise InputError(f"{name} is too large to be a configuration. Give a TOML file.")
    is_utf_16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # PowerShell's
    try:
        return tomllib.loads(content.decode("utf-16" if is_utf_16 else "utf-8-sig"))
    except UnicodeDecodeError as error:
        raise InputError(f"{name} is not text in UTF-8. Save it as that.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{name} is not TOML: {error}. Write lines such as tile = 512 or dem = "dem.tif", and '
            "put a path with backslashes in single quotes."
        ) from error


def _advice(key: str, known: Sequence[str], elsewhere: Mapping[str, Sequence[click.Option]]) -> str:
    """For a key that is not `known`."""
    if owners := [name for name, options in elsewhere.items() if key in map(key_of, options)]:
        return f"It is an option of {', '.join(owners)}, but not of this command."
    if key in ("input", "inputs", "pan", "ms", "maps", "config"):
        return "The inputs and the configuration are not named in the file, but beside it."
    if key in (*elsewhere, "tiledfusion", "tool", "options"):
        return "Put the options at the top of the file, under no heading."
    (nearest,) = get_close_matches(key.lower(), known, n=1, cutoff=0)
    return f"The nearest is {nearest}."


def _is_set(value: Any) -> bool:
    return value is not None and value is not False


def _overruled(values: Mapping[str, Any], given: Mapping[str, Any]) -> set[str]:
    """The names of a file's `values` that cannot stand beside those `given`."""
    chosen = {name for name, value in given.items() if _is_set(value)}
    names: set[str] = set()
    for one, other in _RIVALS:
        names |= (other if chosen & one else set()) | (one if chosen & other else set())
    if given.get("stretch"):
        names |= {"units", "dtype"}
    elif "stretch" in given or given.get("units", "counts") != "counts":
        names |= {"stretch", "limits"}
    if given.get("ortho") is False:
        names |= {*IMPLY_A_MAP}
    if "method" in chosen and values.get("method", given["method"]) != given["method"]:
        names.add("param")  # they are those of the file's method
    if isinstance(shift := given.get("shift"), str) and shift == "local":
        names.add("affine")
    if "affine" in chosen and values.get("shift") == "local":
        names.add("shift")
    return names


@dataclass(frozen=True)
class ConfigFile:
    name: str
    values: dict[str, Any]  # as the command line would give them, by the options' names
    keys: dict[str, str]  # as the file spells them, by the same names

    @classmethod
    def read(
        cls,
        name: arguments.PathLike,
        options: Sequence[click.Option],
        *,
        passed_over: Sequence[click.Option] = (),
        elsewhere: Mapping[str, Sequence[click.Option]] | None = None,
    ) -> "ConfigFile":
        """Those `passed_over` are only checked. `elsewhere` has each command's, for messages."""
        known = {key_of(option): option for option in (*passed_over, *options)}
        values, keys = {}, dict[str, str]()
        for key, value in _table_in(name).items():
            if (option := known.get(_normal(key))) is None:
                advice = _advice(_normal(key), list(known), elsewhere or {})
                raise InputError(f"{name} has the unknown key {key}. {advice}")
            assert option.name
            if option.name in keys:
                raise InputError(f"{name} has both {keys[option.name]} and {key}. Keep one.")
            keys[option.name] = key
            try:
                parsed = option_value(option, value)
            except click.BadParameter as error:
                raise InputError(f"{key} in {name}: {error.message}") from None
            if option in options:
                values[option.name] = parsed
        return cls(str(name), values, keys)

    @contextmanager
    def beneath(self, given: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        """Yields the file's options and those `given`, which win. An error names the file's."""
        overruled = _overruled(self.values, given)
        kept = {name: value for name, value in self.values.items() if name not in overruled}
        merged = kept | dict(given)
        for name in kept.keys() & given.keys() & {"param", "co"}:
            later = arguments.mapping(name, given[name])
            replaced = {key.lower() for key in later}
            earlier = {key: item for key, item in kept[name].items() if key.lower() not in replaced}
            merged[name] = earlier | later
        try:
            yield merged
        except InputError as error:
            used = {name: kept[name] for name in kept if merged[name] is not given.get(name)}
            if keys := [self.keys[name] for name in used if _mentions(error, name, used[name])]:
                error.args = (f"{error} ({self.name} sets {', '.join(keys)}.)",)
            raise


def _mentions(error: InputError, name: str, value: Any) -> bool:
    """Whether the message has the option's name, or a text or a key among its values."""
    values = value if isinstance(value, list | tuple | dict) else [value]
    words = [name.replace("_", "-"), name, *(each for each in values if isinstance(each, str))]
    return any(word.rstrip("/").lower() in str(error).lower() for word in words)


def _keywords_as_options() -> list[click.Option]:
    declared = [
        click.Option(
            [f"--{name}"],
            type=declaration.parsing.get("type"),
            multiple=declaration.parsing.get("multiple", False),
            is_flag=declaration.default is False,
        )
        for name, declaration in DECLARATIONS.items()
        if "fuse" in declaration.commands
    ]
    return [*declared, click.Option(["--output"])]


def configurable(function: Callable[Given, Returned]) -> Callable[Given, Returned]:
    """Applies the keyword `config`. Only out here can a given keyword be told from a default."""

    @functools.wraps(function)
    def configured(*inputs: Any, **given: Any) -> Returned:
        if (name := given.pop("config", None)) is None:
            return function(*inputs, **given)
        of_the_command = [click.Option(["--json"], is_flag=True)]
        file = ConfigFile.read(name, _keywords_as_options(), passed_over=of_the_command)
        with file.beneath(given) as keywords:
            if "param" not in given and "param" in keywords:  # as in mu=50
                keywords["param"] = {k: v for k, v in keywords["param"].items() if k not in given}
            return function(*inputs, **keywords)

    return configured

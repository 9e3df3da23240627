"""Writes docs/reference/python.md from the public docstrings, and commands.md from the options.

Run it after changing either: python tools/make_reference.py
"""

import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click

import tiledfusion as tf
from tiledfusion.cli import commands
from tiledfusion.cli.help_page import Command

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "reference"

_BANNER = "<!-- Made by tools/make_reference.py from {}. Edit those, and run it. -->"
# In the order of a job. Any other public name follows.
_FIRST = ("fuse", "open_scene", "pansharpen", "to_units", "orthorectify", "stretch", "write")
_FOR_THE_METHODS = {"with_colours"}  # of Calibration; it takes a private type
_COLUMNS = {"Parameters": "parameter", "Attributes": "attribute", "Raises": "error"}


def _prose(text: str) -> str:
    """Text for Markdown: flags become code, so that they are neither broken nor made dashes."""
    parts = text.replace("``", "`").split("`")
    parts[::2] = [re.sub(r"(?<![\w-])--[a-z][a-z-]*", r"`\g<0>`", part) for part in parts[::2]]
    return "`".join(parts)


def _table(first: str, second: str, rows: Iterable[tuple[str, str]]) -> str:
    def line(*cells: str) -> str:
        return "| " + " | ".join(" ".join(c.split()).replace("|", r"\|") for c in cells) + " |"

    lines = (line(name, _prose(text)) for name, text in rows)
    return "\n".join([line(first, second), line("---", "---"), *lines])


def _entries(body: str) -> list[tuple[str, str]]:
    """A numpydoc list: names at the margin, each with its indented description."""
    return re.findall(r"^(\S.*)\n((?: +.*\n?)+)", body, re.M)


def _signature(name: str, function: Any) -> str:
    """Without the annotations, whose unions would bury the names."""
    signature = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(bare)}".replace("'", '"')


def _section(title: str, body: str) -> str:
    if title in _COLUMNS:
        rows = ((f"`{names}`", text) for names, text in _entries(body))
        return _table(_COLUMNS[title], "when" if title == "Raises" else "meaning", rows)
    if title == "Examples":
        words, prompt, code = body.partition(">>>")
        return f"{words}```pycon\n{prompt}{code}\n```"
    if entries := _entries(body):
        body = " ".join(f"`{names}`: {' '.join(text.split())}" for names, text in entries)
    return f"**{title}.** {_prose(body)}"


def _summary(item: Any) -> str:
    return (inspect.getdoc(item) or "").partition("\n")[0]


def _python_entry(name: str) -> Iterator[str]:
    item = getattr(tf, name)
    introduction, *sections = re.split(r"\n\n(\w+)\n-{3,}\n", inspect.cleandoc(item.__doc__))
    yield f"## {name}"
    if inspect.isfunction(item):
        call = textwrap.fill(_signature(f"tf.{name}", item), 96, subsequent_indent="    ")
        yield f"```text\n{call}\n```"
    yield _prose(introduction)
    yield from map(_section, sections[::2], sections[1::2])
    if inspect.isclass(item):
        methods = [
            (f"`{_signature(key, method)}`", _summary(method))
            for key, method in inspect.getmembers(item, inspect.isroutine)
            if key in vars(item) and not key.startswith("_") and key not in _FOR_THE_METHODS
        ]
        if methods:
            yield _table("method", "what it does", methods)


def python_page() -> Iterator[str]:
    others = set(tf.__all__) - set(_FIRST)
    names = [*_FIRST, *sorted(others, key=lambda n: (n.endswith(("Error", "Warning")), n.lower()))]
    yield "# Python reference"
    yield _BANNER.format("the docstrings")
    yield (
        "The public interface is these names, and `tiledfusion.methods.base`, with which you\n"
        "[add a method](../background/methods.md#adding-a-method). Other submodules are private.\n"
        "The examples assume `import tiledfusion as tf`."
    )
    rows = ((f"[`{name}`](#{name.lower()})", _summary(getattr(tf, name))) for name in names)
    yield _table("name", "what it is for", rows)
    for name in names:
        yield from _python_entry(name)


def _option_row(option: click.Option, context: click.Context) -> tuple[str, str]:
    value = "" if option.is_flag else f" {option.make_metavar(context)}"
    default = f" Default: `{option.default}`." if option.show_default else ""
    required = " Required." if option.required else ""
    return f"`{', '.join(option.opts)}{value}`", f"{option.help}{default}{required}"


def _command_entry(command: Command, explained: dict[tuple, str]) -> Iterator[str]:
    """`explained` has the options given so far, each with its command. They are not repeated."""
    context = click.Context(command)
    yield f"## {command.name}"
    usage = " ".join(command.collect_usage_pieces(context))
    yield f"```text\ntiledfusion {command.name} {usage}\n```"
    yield _prose(inspect.cleandoc(command.help or ""))
    examples = "\n".join(f"# {purpose}\n{line}" for purpose, line in command.examples.items())
    yield f"```console\n{examples}\n```"
    shared: dict[str, list[str]] = {}
    for heading, options in command.sections(context).items():
        rows = []
        for option in options:
            if "--help" in option.opts:
                continue
            row = _option_row(option, context)
            owner = explained.setdefault(row, str(command.name))
            if owner == command.name:
                rows.append(row)
            else:
                shared.setdefault(owner, []).append(f"`{max(option.opts, key=len)}`")
        if rows:
            yield _table(heading, "meaning", rows)
    for owner, flags in shared.items():
        text = f"As for [{owner}](#{owner}): {', '.join(flags)}."
        yield textwrap.fill(text, 100, break_on_hyphens=False)


def commands_page() -> Iterator[str]:
    yield "# Command reference"
    yield _BANNER.format("the commands' options")
    yield (
        "`tiledfusion COMMAND --help` prints the same, and `-h` only the common options.\n"
        "`tiledfusion --version` prints the version."
    )
    rows = (
        (f"[`{name}`](#{name})", command.get_short_help_str(100))
        for name, command in commands.commands.items()
    )
    yield _table("command", "what it does", rows)
    explained: dict[tuple, str] = {}
    for command in commands.commands.values():
        assert isinstance(command, Command)
        yield from _command_entry(command, explained)


def pages() -> dict[Path, str]:
    return {
        FOLDER / name: "\n\n".join(parts) + "\n"
        for name, parts in (("python.md", python_page()), ("commands.md", commands_page()))
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path, text in pages().items():
        path.write_text(text, "utf-8")

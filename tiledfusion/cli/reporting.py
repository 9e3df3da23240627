"""Standard output: a run's result, and with `--json` one JSON object however the run ends."""

import json
import math
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from tiledfusion import __version__, console
from tiledfusion.jobs.steps.verdict import Quality, verdict_lines
from tiledfusion.redaction import redacted

if TYPE_CHECKING:
    from tiledfusion.jobs.steps.record import RunRecord

FAILURE_VERSION = 1


@dataclass
class Invocation:
    """The contexts' `obj`: what `main` and a command, which may not return, tell each other."""

    owns_process: bool = False
    owes_json: bool | None = None  # None until the command line or a file says
    quality: Quality | None = None  # of a scene that --strict refused


def _strict(value: Any) -> Any:
    """Without NaN and infinity, which JSON lacks, and without credentials."""
    if isinstance(value, dict):
        return {redacted(str(key)): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return redacted(value) if isinstance(value, str) else value


def print_text(text: str) -> None:
    """A reader that has left, as `head` does, undoes no work. A full disk is still an error."""
    with suppress(BrokenPipeError):
        click.echo(text)


def print_json(record: dict[str, Any]) -> None:
    if context := click.get_current_context(silent=True):
        context.ensure_object(Invocation).owes_json = False
    print_text(json.dumps(_strict(record), indent=2, allow_nan=False))


def print_record(record: "RunRecord", *, as_json: bool, is_quiet: bool) -> None:
    """A quiet run has not said that its result may be wrong, and nobody should miss that."""
    if is_quiet and record.quality["reasons"]:
        console.say("\n".join(verdict_lines(record.quality)))
    if as_json:
        print_json(record.to_dict())


def print_failure(message: str, status: int, quality: Quality | None) -> None:
    record = {"version": FAILURE_VERSION, "tiledfusion": __version__, "quality": quality}
    with suppress(OSError):  # the status and standard error tell of the failure too
        print_json(record | {"error": message.removeprefix("Error: "), "exit_status": status})


def flush_streams() -> None:
    """Python would exit with status 120 over text that a closed pipe did not take."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())

"""The arguments and options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from tiledfusion.cli import configuration
from tiledfusion.cli.help_page import HeadedOption
from tiledfusion.jobs.settings import text_forms
from tiledfusion.jobs.settings.options import DECLARATIONS, Declaration

PATH = click.Path(path_type=Path)

inputs = click.argument("inputs", nargs=-1, required=True, metavar="PRODUCT | PAN MS [MS ...]")
output = click.option(
    "-o",
    "--output",
    required=True,
    metavar="PATH",
    help="The file to write: a path, or an address in a bucket (s3://…, gs://…, az://…). It "
    "appears only when it is complete.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
prints_record = click.option(
    "--json",
    "prints_record",
    is_flag=True,
    help="Print the run's record as JSON, or the error if it fails. Nothing else goes to "
    "standard output.",
)
config = click.option(
    "--config",
    metavar="FILE.toml",
    is_eager=True,
    expose_value=False,
    callback=configuration.load,
    help='Read options from this TOML file, such as dem = "dem.tif" or stretch = true. The '
    "command line wins, and there --no-FLAG switches a flag off.",
)
block = click.option(
    "--block",
    type=click.IntRange(2, 256),
    default=8,
    show_default=True,
    metavar="N",
    help="The side in pixels of the blocks in which UIQI, Q2n, D_λ, D_s, QNR and HQNR are "
    "computed. The NLVD paper uses 8; the field's pansharpening toolbox uses 32.",
)


def _click_option(name: str, declaration: Declaration, rewording: dict[str, str]) -> Callable:
    keywords: dict[str, Any] = {"help": declaration.help, **declaration.parsing, **rewording}
    flags = filter(None, [keywords.pop("short", None), f"--{name.replace('_', '-')}"])
    if declaration.default is False:
        keywords["is_flag"] = True
    elif declaration.default is not None:
        keywords["default"] = declaration.default
    if keywords.get("type") is text_forms.PAIR:  # repeatable, and gathered in a dict
        keywords |= {"multiple": True, "callback": lambda _context, _option, pairs: dict(pairs)}
    elif keywords.get("multiple"):
        keywords["callback"] = lambda _context, _option, values: values or None
    return click.option(*flags, cls=HeadedOption, heading=declaration.heading, **keywords)


def declared_for(command: str, **rewordings: dict[str, str]) -> Callable:
    """Adds the options that name `command`. A rewording gives one another help or metavar."""

    def decorate(function: Callable) -> Callable:
        for name, declaration in reversed(DECLARATIONS.items()):
            if command in declaration.commands:
                function = _click_option(name, declaration, rewordings.get(name, {}))(function)
        return function

    return decorate

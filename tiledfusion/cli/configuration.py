"""`--config`: puts a file's options beneath those of the command line."""

from collections.abc import Iterator
from contextlib import contextmanager

import click
from click.core import ParameterSource

from tiledfusion.cli.reporting import Invocation
from tiledfusion.jobs.settings.config_file import ConfigFile, key_of

_FILE = "tiledfusion.config"  # in the context's `meta`


def _options_of(command: click.Command) -> list[click.Option]:
    """Those that a file may set: none, unless the command has --config."""
    options = [option for option in command.params if isinstance(option, click.Option)]
    others = [option for option in options if option.name != "config"]
    return others if len(others) < len(options) else []


def add_negations(command: click.Command) -> None:
    """--no-stretch switches off the file's `stretch`, and --balance its `no_balance`."""
    for option in _options_of(command):
        if option.is_flag:
            flag = key_of(option).replace("_", "-")
            negation = flag.removeprefix("no-") if flag.startswith("no-") else f"no-{flag}"
            option.secondary_opts = [f"--{negation}"]


def load(ctx: click.Context, _option: click.Parameter, path: str | None) -> None:
    """Called before the other options are parsed, since the file may name the output."""
    if path is None:
        return
    group = ctx.find_root().command
    assert isinstance(group, click.Group)
    offered = {name: _options_of(command) for name, command in group.commands.items()}
    # It describes what these would do, and writes nothing.
    described = [*offered["fuse"], *offered["batch"]] if ctx.command.name == "info" else []
    ctx.meta[_FILE] = file = ConfigFile.read(
        path, _options_of(ctx.command), passed_over=described, elsewhere=offered
    )
    if (invocation := ctx.ensure_object(Invocation)).owes_json is None:
        invocation.owes_json = file.values.get("prints_record")
    if "output" in file.values:
        ctx.default_map = {"output": file.values["output"]}


@contextmanager
def applied(ctx: click.Context) -> Iterator[None]:
    """Within it, the context's parameters hold the file's options too."""
    file: ConfigFile | None = ctx.meta.get(_FILE)
    if file is None:
        yield
        return
    on_line = {
        name: value
        for name, value in ctx.params.items()
        if ctx.get_parameter_source(name) == ParameterSource.COMMANDLINE
    }
    with file.beneath(on_line) as values:
        for name in values.keys() - on_line.keys():
            ctx.set_parameter_source(name, ParameterSource.DEFAULT_MAP)
        ctx.params |= values
        yield

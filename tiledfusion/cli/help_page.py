"""A command whose help lists its options under headings, and ends with examples."""

from collections.abc import Mapping
from typing import Any

import click

from tiledfusion.cli import configuration, process, reporting, shell_patterns
from tiledfusion.errors import InputError


class HeadedOption(click.Option):
    def __init__(self, *arguments: Any, heading: str | None, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.heading = heading


def _records(options: list[click.Option], ctx: click.Context) -> list[tuple[str, str]]:
    """Without the negations of flags, which the help of --config explains once."""
    records = filter(None, (option.get_help_record(ctx) for option in options))
    return [(flags.partition(" / ")[0], text) for flags, text in records]


class Command(click.Command):
    """`headings` maps each to its flags, between spaces. `examples` maps a purpose to a line.

    `-h` lists only the `common` flags, if there are any.
    """

    def __init__(
        self,
        *arguments: Any,
        headings: Mapping[str, str] | None = None,
        examples: Mapping[str, str],
        common: str = "",
        **keywords: Any,
    ) -> None:
        super().__init__(*arguments, **keywords)
        self.headings, self.examples = headings or {}, examples
        self.common = common.split()
        configuration.add_negations(self)

    def get_help_option_names(self, ctx: click.Context) -> list[str]:
        return ["-h", "--help"]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if any(option.name == "prints_record" for option in self.params):
            # Until the options are understood, which may fail.
            for word in (word for word in args if word in ("--json", "--no-json")):
                ctx.ensure_object(reporting.Invocation).owes_json = word == "--json"
        ctx.meta["is_brief"] = bool(self.common) and "-h" in args and "--help" not in args
        takes_dem = any(option.name == "dem" for option in self.params)
        ctx.meta["after_dem"] = files = shell_patterns.after_dem(args) if takes_dem else []
        if files and shell_patterns.are_tiles(files):
            raise InputError(shell_patterns.advice_for(files))
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with configuration.applied(ctx):
                invocation = ctx.ensure_object(reporting.Invocation)
                invocation.owes_json = ctx.params.get("prints_record")
                if invocation.owns_process and not isinstance(self, click.Group):
                    process.import_libraries()
                    process.share_freed_memory()
                return super().invoke(ctx)
        except InputError as error:
            files = ctx.meta["after_dem"] if "dem" in ctx.params else []
            # If they are all the inputs, the options merely came first.
            if not files or len(ctx.params.get("inputs", ())) < len(files):
                raise
            raise InputError(f"{error} {shell_patterns.advice_for(files)}") from error

    def sections(self, ctx: click.Context) -> dict[str, list[click.Option]]:
        """The options by heading. The command's headings come first, then the options' own."""
        left = {
            max(option.opts, key=len): option
            for option in self.get_params(ctx)
            if isinstance(option, click.Option)
        }
        sections = {
            heading: [left.pop(flag) for flag in flags.split()]
            for heading, flags in self.headings.items()
        }
        for flag, option in list(left.items()):
            if isinstance(option, HeadedOption) and option.heading:
                sections.setdefault(option.heading, []).append(left.pop(flag))
        return sections | {"Other options" if sections else "Options": list(left.values())}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = self.sections(ctx)
        if ctx.meta.get("is_brief"):
            by_flag = {flag: o for options in sections.values() for o in options for flag in o.opts}
            heading = f"Common options (`{ctx.command_path} --help` lists all)"
            sections = {heading: [by_flag[flag] for flag in self.common]}
        for heading, options in sections.items():
            with formatter.section(heading):
                formatter.write_dl(_records(options, ctx), col_max=24)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for purpose, line in self.examples.items():
                formatter.write_text(f"# {purpose}")
                # Never wrapped, so that it can be pasted.
                formatter.write(f"{'':{formatter.current_indent}}{line}\n")


class Group(Command, click.Group):
    """Lists its commands in the order in which they were added."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        self.format_commands(ctx, formatter)
        super().format_options(ctx, formatter)

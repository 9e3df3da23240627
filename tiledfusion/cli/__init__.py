"""The command line: it parses, calls the library, and reports.

Commands import the library only when they run, so that `--help` answers at once.
"""

import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from tiledfusion import __version__, console
from tiledfusion.cli import (
    batch,
    convert,
    evaluate,
    fuse,
    help_page,
    mosaic,
    process,
    reporting,
    tour,
)
from tiledfusion.errors import InputError, TiledFusionError, TiledFusionWarning, describe_failure
from tiledfusion.jobs.steps.verdict import DoubtfulScene

# dask supplies the threads, so that --workers is the number of cores in use.
_THREAD_POOLS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


@click.group(
    cls=help_page.Group,
    context_settings={"max_content_width": 100},
    examples={
        "See what a vendor's order holds": "tiledfusion info order/",
        "Pansharpen it": "tiledfusion fuse order/ -o fused.tif",
        "List a command's options": "tiledfusion fuse --help",
    },
)
@click.version_option(__version__, prog_name="tiledfusion")
def commands() -> None:
    """Pansharpen whole satellite scenes. Start with `tiledfusion demo`."""


for _command in (
    fuse.fuse,
    batch.batch,
    convert.convert,
    mosaic.mosaic,
    fuse.info,
    evaluate.assess,
    evaluate.simulate,
    evaluate.compare,
    tour.methods,
    tour.demo,
):
    commands.add_command(_command)


class _Stopped(KeyboardInterrupt):
    """By SIGTERM, which a batch system sends at its wall-time limit."""


def _stop(*_: Any) -> NoReturn:
    raise _Stopped


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    kind = "Notice" if issubclass(category, TiledFusionWarning) else category.__name__
    console.say(f"{kind}: {message}")


def _run(arguments: Sequence[str] | None, invocation: reporting.Invocation) -> tuple[int, str]:
    try:
        status = commands.main(arguments, "tiledfusion", standalone_mode=False, obj=invocation)
        return status or 0, ""
    except click.exceptions.NoArgsIsHelpError as error:
        return 2, error.format_message()
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "tiledfusion"
        return 2, f"Error: {error.format_message()} See `{command} --help`."
    except click.Abort as error:
        status = 128 + (signal.SIGTERM if isinstance(error.__cause__, _Stopped) else signal.SIGINT)
        return (
            status,
            "Stopped. To continue, repeat the command with --resume, or a `batch` as it was.",
        )
    except (TiledFusionError, MemoryError) as error:
        invocation.quality = error.quality if isinstance(error, DoubtfulScene) else None
        return 2 if isinstance(error, InputError) else 1, f"Error: {describe_failure(error)}"
    except Exception as error:
        if os.environ.get("TILEDFUSION_TRACEBACK"):
            raise
        return 1, f"Error: {describe_failure(error)}\nTILEDFUSION_TRACEBACK=1 shows where."


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    os.environ.update(dict.fromkeys(_THREAD_POOLS, "1"))
    signal.signal(signal.SIGTERM, _stop)
    warnings.showwarning = _show_warning
    if arguments is None:  # the process is ours
        gc.set_threshold(50_000)  # or it is run over and over while the libraries load
        if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack a name's letters
            sys.stdout.reconfigure(errors="backslashreplace")
    invocation = reporting.Invocation(owns_process=arguments is None)
    status, message = _run(arguments, invocation)
    if arguments is None:
        gc.freeze()  # spares a last collection of all that they hold
    if message:
        console.say(message)
        if invocation.owes_json:
            reporting.print_failure(message, status, invocation.quality)
    reporting.flush_streams()
    sys.exit(status)


def program() -> NoReturn:
    """`main`, where nothing can follow it."""
    try:
        main()
    except SystemExit as ending:
        if isinstance(ending.code, int):
            process.skip_teardown(ending.code)
        raise

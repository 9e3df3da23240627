"""An output's name on a disk. `bucket_output` has the same functions for a bucket."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from tiledfusion.errors import InputError
from tiledfusion.files import sync, sync_with_contents
from tiledfusion.writers import sidecars
from tiledfusion.writers.inputs import local_paths
from tiledfusion.writers.workspace.store import Disk
from tiledfusion.writers.workspace.workspace import Workspace, root_of


def check_writable(output: Path) -> None:
    if not output.parent.is_dir():
        raise InputError(f"The folder {output.parent} does not exist.")
    if not os.access(output.parent, os.W_OK):
        raise InputError(f"The folder {output.parent} is not writable.")


def is_taken(output: Path) -> bool:
    return output.exists()


def inputs_at_risk(output: Path, inputs: Iterable[str]) -> Iterator[tuple[Path, bool]]:
    """Each input that writing would harm, and whether the output itself is that input."""
    touched: list = [output, root_of(output), *sidecars.sidecars_of(output)]
    at_risk = [path for path in touched if path.exists()]
    for source in local_paths(inputs) if at_risk else ():
        for path in at_risk:
            holds_it = source.samefile(path) or source.is_relative_to(path.resolve())
            is_part_of_it = path.resolve().is_relative_to(source) and Disk().is_zarr(source)
            if holds_it or (path == output and is_part_of_it):
                yield source, path == output


def publish(finished: Path, output: Path, workspace: Workspace, check: Callable[[], None]) -> None:
    """Move a finished file or store, with its sidecar files, to the output's name."""
    workspace.on_one_worker(sync_with_contents, finished)
    check()
    # First, so that the new image is never seen with an old image's georeferencing.
    sidecars.clear(output, is_replaced=output.exists())
    sidecars.bring_along(finished, output)
    if output.is_dir() or (finished.is_dir() and output.exists()):
        # A folder cannot replace, or be replaced, in one step.
        replaced = finished.with_name("replaced")
        output.rename(replaced)
        try:
            finished.rename(output)
        except BaseException:
            replaced.rename(output)
            raise
    else:
        finished.replace(output)
    sync(output.parent)


def tidy_beside(output: Path) -> None:
    """A rename leaves nothing."""

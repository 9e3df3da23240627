"""The output's name: whether it may be taken, and taking it in one step."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path, PurePath
from types import ModuleType

from tiledfusion.errors import InputError, notify
from tiledfusion.redaction import redacted
from tiledfusion.writers import bucket_output, disk_output, sidecars
from tiledfusion.writers.formats.sink import Streamer
from tiledfusion.writers.workspace.store import Location, store_of
from tiledfusion.writers.workspace.workspace import Workspace, root_of


def _place_of(output: Location) -> ModuleType:
    return disk_output if store_of(output).is_local else bucket_output


def target_of(name: Location) -> Location:
    """Where to write: a link stays, and what it points to is written."""
    target = store_of(name).link_target(name)
    # The first release worked beside the link, and such a run must still be found.
    if target is None or root_of(name).exists():
        return name
    if target.is_symlink():
        raise InputError(f"{name} is a link that leads back to itself.")
    return target


def is_same(one: Location, other: Location) -> bool:
    if isinstance(one, Path) and isinstance(other, Path):
        return one.resolve() == other.resolve()
    return one == other


def is_taken(output: Location) -> bool:
    """Whether there is anything under the name that a run must not simply replace."""
    with bucket_output.naming_refusals(output):
        return _place_of(output).is_taken(output)


def check_is_no_folder_name(name: str | os.PathLike, format_name: str) -> None:
    """A Path drops a final slash, and the image would take the name that was meant for a folder."""
    text = os.fspath(name)
    if format_name != "zarr" and text.endswith(("/", os.sep)):
        raise InputError(f"{redacted(text)} names a folder. Add the name of the file to write.")


def _check_free(output: Location, may_replace: bool) -> None:
    if not is_taken(output):
        return
    store = store_of(output)
    if store.size(output) is None and not store.is_zarr(output):
        raise InputError(
            f"{output} exists, and is neither a file nor a Zarr store, so it is not replaced. "
            "If it is a folder, name a file in it."
        )
    if not may_replace:
        raise InputError(f"{output} exists. Use --overwrite (overwrite=True) to replace it.")


def check_replaceable(output: Location, inputs: Iterable[str], may_replace: bool) -> None:
    """Refuse an output that is an input, or must not be replaced."""
    with bucket_output.naming_refusals(output):
        for source, is_output in _place_of(output).inputs_at_risk(output, inputs):
            if is_output:
                raise InputError(f"The output {output} is one of the inputs. Choose another name.")
            raise InputError(
                f"Writing {output} would remove the input {source}. Choose another name."
            )
        _check_free(output, may_replace)


def check_destination(output: Location, inputs: Iterable[str], may_replace: bool) -> None:
    """Refuse an output that cannot be written, is an input, or must not be replaced."""
    _place_of(output).check_writable(output)
    check_replaceable(output, inputs, may_replace)


def check_calibration_destination(output: Location, inputs: Iterable[str]) -> None:
    """As `check_destination`. A calibration is replaced without asking, and nothing else is."""
    check_destination(output, inputs, may_replace=True)
    if is_taken(output) and not _is_calibration(output):
        raise InputError(
            f"{output} exists and is not a calibration, so it is not replaced. Choose another name."
        )


def _is_calibration(path: Location) -> bool:
    """By its fields, so that one that was edited badly can be saved anew. An empty file passes."""
    store = store_of(path)
    if not (size := store.size(path)):
        return size == 0
    with store.reading(path) as read:
        start = read(0, 1 << 20).replace(b"\0", b"").lower()  # an editor may have saved UTF-16
    is_json = start.lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"{")
    return is_json and b'"bands"' in start and b'"sigma"' in start


def _size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def check_space(output: Location, least: float, most: float) -> None:
    """Refuse if fewer than `least` bytes are free, and warn if fewer than `most` are."""
    free = store_of(output).free_bytes(output.parent)
    if free < least:
        raise InputError(
            f"Not enough disk space for {output}: it needs at least {_size(least)}, and "
            f"{_size(free)} is free."
        )
    if free < most:
        notify(f"{output} may need up to {_size(most)} of disk space, and {_size(free)} is free.")


def _check_still_ours(workspace: Workspace, output: Location, may_replace: bool) -> None:
    workspace.check_held()
    _check_free(output, may_replace)


def publish(
    finished: Location | Streamer, output: Location, workspace: Workspace, may_replace: bool
) -> None:
    """Give what `Sink.finish` returned the output's name, unless that was taken meanwhile."""
    check = partial(_check_still_ours, workspace, output, may_replace)
    _place_of(output).publish(finished, output, workspace, check)


def clear_beside_link(name: Location) -> None:
    """GDAL looks for sidecars beside the name that it is given, and not beside the target."""
    target = store_of(name).link_target(name)
    if target and (target.parent, target.stem) != (name.parent, PurePath(name.name).stem):
        sidecars.clear(name, is_replaced=False)


def tidy_beside(output: Location) -> None:
    """Remove what a run leaves outside its workspace, if it is killed just after publishing."""
    _place_of(output).tidy_beside(output)

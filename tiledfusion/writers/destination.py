"""The output's name: whether it may be taken, and taking it in one step."""

import os
import shutil
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from tiledfusion.errors import InputError, notify
from tiledfusion.files import sync, sync_with_contents
from tiledfusion.redaction import redacted
from tiledfusion.storage.address import Address
from tiledfusion.storage.services import service_of
from tiledfusion.writers import bucket_output, sidecars
from tiledfusion.writers.formats.sink import Streamer
from tiledfusion.writers.inputs import local_paths, with_sources
from tiledfusion.writers.workspace.store import Location, store_of
from tiledfusion.writers.workspace.workspace import Workspace, root_of


def target_of(name: Location) -> Location:
    """Where to write: a link stays, and what it points to is written."""
    # The first release worked beside the link, and such a run must still be found.
    if isinstance(name, Address) or not name.is_symlink() or root_of(name).exists():
        return name
    target = Path(os.path.realpath(name))
    if target.is_symlink():
        raise InputError(f"{name} is a link that leads back to itself.")
    return target


def is_same(one: Location, other: Location) -> bool:
    if isinstance(one, Path) and isinstance(other, Path):
        return one.resolve() == other.resolve()
    return one == other


def is_taken(output: Location) -> bool:
    """Whether there is anything under the name that a run must not simply replace."""
    if isinstance(output, Path):
        return output.exists()
    with bucket_output.naming_refusals(output):
        return bucket_output.is_taken(output)


def check_is_no_folder_name(name: str | os.PathLike, format_name: str) -> None:
    """A Path drops a final slash, and the image would take the name that was meant for a folder."""
    text = os.fspath(name)
    if format_name != "zarr" and text.endswith(("/", os.sep)):
        raise InputError(f"{redacted(text)} names a folder. Add the name of the file to write.")


def _is_zarr(path: Location) -> bool:
    if isinstance(path, Address):
        return bucket_output.is_zarr(path)
    markers = (path / name for name in bucket_output.ZARR_MARKERS)
    return any(map(os.path.exists, markers))  # unlike Path.exists, false in an unreadable folder


def _check_inputs_survive(output: Path, inputs: Iterable[str]) -> None:
    touched = [output, root_of(output), *sidecars.sidecars_of(output)]
    at_risk = [path for path in touched if isinstance(path, Path) and path.exists()]
    for source in local_paths(inputs) if at_risk else ():
        for path in at_risk:
            holds_it = source.samefile(path) or source.is_relative_to(path.resolve())
            is_part_of_it = path.resolve().is_relative_to(source) and _is_zarr(source)
            if path == output and (holds_it or is_part_of_it):
                raise InputError(f"The output {output} is one of the inputs. Choose another name.")
            if holds_it:
                raise InputError(
                    f"Writing {output} would remove the input {source}. Choose another name."
                )


def _check_writable(output: Location) -> None:
    if isinstance(output, Address):
        bucket_output.check_access(output)
        with bucket_output.naming_refusals(output):
            sidecars.check_not_shared(output)
    elif not output.parent.is_dir():
        raise InputError(f"The folder {output.parent} does not exist.")
    elif not os.access(output.parent, os.W_OK):
        raise InputError(f"The folder {output.parent} is not writable.")


def _check_free(output: Location, may_replace: bool) -> None:
    if not is_taken(output):
        return
    if store_of(output).size(output) is None and not _is_zarr(output):
        raise InputError(
            f"{output} exists, and is neither a file nor a Zarr store, so it is not replaced. "
            "If it is a folder, name a file in it."
        )
    if not may_replace:
        raise InputError(f"{output} exists. Use --overwrite (overwrite=True) to replace it.")


def check_replaceable(output: Location, inputs: Iterable[str], may_replace: bool) -> None:
    """Refuse an output that is an input, or must not be replaced."""
    with bucket_output.naming_refusals(output) if isinstance(output, Address) else nullcontext():
        if isinstance(output, Address):
            bucket_output.check_inputs_survive(output, with_sources(inputs))
        else:
            _check_inputs_survive(output, inputs)
        _check_free(output, may_replace)


def check_destination(output: Location, inputs: Iterable[str], may_replace: bool) -> None:
    """Refuse an output that cannot be written, is an input, or must not be replaced."""
    _check_writable(output)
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
    if isinstance(output, Address):
        return
    free = shutil.disk_usage(output.parent).free
    if free < least:
        raise InputError(
            f"Not enough disk space for {output}: it needs at least {_size(least)}, and "
            f"{_size(free)} is free."
        )
    if free < most:
        notify(f"{output} may need up to {_size(most)} of disk space, and {_size(free)} is free.")


def _rename(finished: Path, output: Path) -> None:
    """Move a finished file or store, with its sidecar files, to the output's name."""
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


def _check_still_ours(workspace: Workspace, output: Location, may_replace: bool) -> None:
    workspace.check_held()
    _check_free(output, may_replace)


def publish(
    finished: Location | Streamer, output: Location, workspace: Workspace, may_replace: bool
) -> None:
    """Give what `Sink.finish` returned the output's name, unless that was taken meanwhile."""
    check: Callable[[], None] = partial(_check_still_ours, workspace, output, may_replace)
    if isinstance(output, Path):
        assert isinstance(finished, Path)
        workspace.on_one_worker(sync_with_contents, finished)
        check()
        _rename(finished, output)
        sync(output.parent)
    elif isinstance(finished, Address):
        check()
        bucket_output.publish_store(finished, output, workspace.check_held)
    else:
        assert callable(finished)
        workspace.on_one_worker(bucket_output.publish_file, finished, output, check)


def tidy_beside(output: Location) -> None:
    """Remove what a run leaves outside its workspace, if it is killed just after publishing."""
    if isinstance(output, Address):
        bucket_output.remove_mark(output)
        service_of(output).abort_uploads(output)


def clear_beside_link(name: Location) -> None:
    """GDAL looks for sidecars beside the name that it is given, and not beside the target."""
    if isinstance(name, Address) or not name.is_symlink():
        return
    if name.resolve().with_suffix("") != name.with_suffix(""):
        sidecars.clear(name, is_replaced=False)

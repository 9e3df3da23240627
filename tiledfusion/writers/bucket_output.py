"""An output's name in a bucket, where nothing can be renamed.

A file is streamed straight to its name: an upload stays unseen until it is completed. A Zarr store
is many objects. It is copied from the workspace within the service, and the objects that make it
a store go first and come last.
"""

import re
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from tiledfusion.engine.errands import on_all_workers, on_one_worker
from tiledfusion.errors import InputError, RunError
from tiledfusion.files import first_cause
from tiledfusion.readers.gdal_io.names import leads_to
from tiledfusion.storage.address import Address
from tiledfusion.storage.overlapping import in_order
from tiledfusion.storage.retries import Denied, NotFound, StoreError
from tiledfusion.storage.services import REQUESTS_AT_ONCE, service_of
from tiledfusion.writers import sidecars
from tiledfusion.writers.formats.sink import Streamer
from tiledfusion.writers.inputs import with_sources
from tiledfusion.writers.workspace.store import ZARR_MARKERS, store_of
from tiledfusion.writers.workspace.workspace import Workspace, root_of

_ZARR_METADATA = (*ZARR_MARKERS, ".zmetadata")
_UNFINISHED = ".tiledfusion-unfinished"  # lies in a store while that is being put in place
_COPIES_A_GROUP = 4 * REQUESTS_AT_ONCE


@contextmanager
def naming_refusals(output: Any) -> Iterator[None]:
    """Before the work, a missing bucket or permission is bad input. A disk raises neither."""
    try:
        yield
    except NotFound:
        raise InputError(f"The bucket {replace(output, key='')} does not exist.") from None
    except StoreError as error:
        kind = InputError if isinstance(error, Denied) else RunError
        raise kind(f"Cannot write {output}: {first_cause(error)}.") from None


def check_access(output: Address) -> None:
    """Try each kind of request that a run makes, on an object of its own."""
    service, probe = service_of(output), root_of(output) / f".probe-{secrets.token_hex(8)}"
    steps: dict[str, Callable[[], object]] = {
        "listed": partial(service.check_bucket, output),
        "written": partial(service.put, probe, b"?"),
        "read": partial(service.entry, probe),
        "deleted": partial(service.remove, [probe]),
    }
    with naming_refusals(output):
        for verb, step in steps.items():
            try:
                step()
            except Denied as error:
                if verb == "read":
                    service.remove([probe])
                raise Denied(f"objects there may not be {verb}: {error}") from None
        service.remove_empty_folders(probe.parent)


def check_writable(output: Address) -> None:
    check_access(output)
    with naming_refusals(output):
        sidecars.check_not_shared(output)


def is_taken(output: Address) -> bool:
    """Whether anything is there but the remains of a store that a run was putting in place."""
    store = store_of(output)
    if store.size(output) is not None:
        return True
    if not service_of(output).has_objects_under(output):
        return False
    return store.size(output / _UNFINISHED) is None or store.is_zarr(output)


def inputs_at_risk(output: Address, inputs: Iterable[str]) -> Iterator[tuple[str, bool]]:
    """Each input that writing would harm, and whether the output itself is that input."""
    store = store_of(output)
    keys = [output.key[: found.end()] for found in re.finditer(r"\.zarr(?=/)", output.key)]
    holders = [output, *(replace(output, key=key) for key in keys)]  # it may lie in a store
    at_risk: list = [*filter(store.exists, [*holders, root_of(output)])]
    at_risk += sidecars.sidecars_of(output)
    for name in with_sources(inputs) if at_risk else ():
        yield from ((name, address in holders) for address in at_risk if leads_to(name, address))


def _empty_store(output: Address) -> None:
    """Remove what lies under a name, but for a mark. It first ceases to open as a store."""
    service = service_of(output)
    service.put(output / _UNFINISHED, b"tiledfusion is writing this store. --resume finishes it.\n")
    names = service.objects_under(output).keys() - {_UNFINISHED}
    metadata = {name for name in names if name.rpartition("/")[2] in _ZARR_METADATA}
    for group in (metadata & set(_ZARR_METADATA), metadata - set(_ZARR_METADATA), names - metadata):
        service.remove([replace(output, key=f"{output.key}/{name}") for name in sorted(group)])
    service.remove_empty_folders(output)


def _publish_file(streamer: Streamer, output: Address, check: Callable[[], None]) -> None:
    """`check` may still refuse when all is uploaded, and an old file is then untouched."""
    service, store = service_of(output), store_of(output)
    check()  # or the uploads may be those of a run that took over
    service.abort_uploads(output)
    with streamer() as stream:
        if any(store.names_in(output)):  # on many servers a file cannot share a folder's name
            sidecars.clear(output, is_replaced=True)
            _empty_store(output)
            remove_mark(output)
            service.remove_empty_folders(output)

        def make_way() -> None:
            check()
            # First, so that the new image is never seen with an old image's georeferencing.
            sidecars.clear(output, is_replaced=store.exists(output))
            if stream.sidecars:  # beside them, the old image would pass for the finished new one
                store.remove([output])
            for ending, content in stream.sidecars.items():
                store.put(output.with_name(output.name + ending), content)

        service.upload(output, stream.pieces, stream.size, make_way)
    tidy_beside(output)


def _make_way_for_store(staged: Address, output: Address) -> list[str]:
    """Returns the names that are to be copied."""
    store = store_of(output)
    names = sorted(service_of(staged).objects_under(staged))
    sidecars.clear(output, is_replaced=True)
    if store.size(output) is not None:  # a file that had this name
        store.remove([output])
    _empty_store(output)
    service_of(output).abort_uploads(output)
    return names


def _copy(staged: Address, output: Address, names: list[str]) -> None:
    service = service_of(output)
    list(in_order(lambda name: service.copy(staged / name, output / name), names, REQUESTS_AT_ONCE))


def _publish_store(staged: Address, output: Address, check_held: Callable[[], None]) -> None:
    """The staged store stays whole, so that a run that is killed here can be resumed."""
    names = on_one_worker(_make_way_for_store, staged, output)
    arrays = [name for name in names if name.endswith("/.zarray")]
    last = [arrays, [".zmetadata"], [".zgroup"]]
    first = sorted(set(names).difference(*last))
    groups = [first[i : i + _COPIES_A_GROUP] for i in range(0, len(first), _COPIES_A_GROUP)]
    on_all_workers(partial(_copy, staged, output), groups)
    check_held()
    for group in last:
        _copy(staged, output, group)
    remove_mark(output)


def publish(
    finished: Address | Streamer, output: Address, workspace: Workspace, check: Callable[[], None]
) -> None:
    if callable(finished):
        workspace.on_one_worker(_publish_file, finished, output, check)
    else:
        check()
        _publish_store(finished, output, workspace.check_held)


def tidy_beside(output: Address) -> None:
    remove_mark(output)
    service_of(output).abort_uploads(output)  # a request to begin one may have been repeated


def remove_mark(output: Address) -> None:
    """Of a store that is complete."""
    store_of(output).remove([output / _UNFINISHED])

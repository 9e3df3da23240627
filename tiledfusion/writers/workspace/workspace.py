"""The folder OUTPUT.partial, where a run keeps its finished parts until the output is whole.

Each fresh run works in a subfolder of its own, so that a straggling task of an abandoned run
cannot write into a new one. In a bucket the folder is a prefix.

Parts are not synced. Each ends in a checksum instead, which tells after a crash whether it reached
the disk.
"""

import json
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import xxhash
from filelock import Timeout

from tiledfusion.engine import errands
from tiledfusion.errors import ChangedRun, InputError, RunError, notify
from tiledfusion.files import digest, first_cause, naming_failures
from tiledfusion.storage.lease import HeldElsewhere, Lease
from tiledfusion.writers.workspace import first_release, revisions
from tiledfusion.writers.workspace import identity as identities
from tiledfusion.writers.workspace.image import Index
from tiledfusion.writers.workspace.receipts import leave_receipt
from tiledfusion.writers.workspace.store import LOCK, WORK_ENDING, Location, Store, store_of

Item = TypeVar("Item")
Result = TypeVar("Result")

FORMAT_VERSION = 2
_SEAL = b"TF-XXH3:"  # between a part's content and its checksum
_CHECKSUM_BYTES = 8
_MANIFEST = "manifest.json"


def root_of(output: Location) -> Any:
    """The folder of an output's work in progress: a location of the same kind."""
    return output.with_name(output.name + WORK_ENDING)


def checksum(pieces: Iterable[bytes | memoryview]) -> bytes:
    """XXH3, which keeps up with the memory, and lets other threads work meanwhile."""
    running = xxhash.xxh3_64()
    for piece in pieces:
        running.update(piece)
    return running.digest()


def is_sealed(stored: bytes) -> bool:
    return stored[:-_CHECKSUM_BYTES].endswith(_SEAL)


@dataclass(frozen=True)
class Workspace:
    folder: Location
    is_of_first_release: bool = False
    lease: Lease | None = None

    @property
    def store(self) -> Store:
        return store_of(self.folder)

    def part(self, index: Index, level: int = 0) -> Any:
        """The file that holds a finished part, or the checksum of its pixels in the output."""
        return self.folder / f"{level}-{index[0]}-{index[1]}.part"

    def _seal(self, path: Location, content: bytes | memoryview) -> bytes:
        """It covers the name too, so that a part is sound only in its own place."""
        return _SEAL + checksum([f"{self.folder.name}/{path.name}".encode(), content])

    def finish_part(
        self, index: Index, content: bytes, level: int = 0, others: Mapping[Any, str] | None = None
    ) -> None:
        """`others` are the files that the part stands for, with what `Store.put` returned."""
        path = self.part(index, level)
        stored = self.store.put(path, content, self._seal(path, content))
        if not self.store.is_local:
            leave_receipt(path, {path: stored, **(others or {})})

    def read_part(self, index: Index, level: int = 0) -> memoryview | None:
        """What `finish_part` was given, or None if that is missing or damaged."""
        path = self.part(index, level)
        stored, size = memoryview(self.store.read(path)), len(_SEAL) + _CHECKSUM_BYTES
        content, seal = stored[:-size], stored[-size:]
        return content if seal == self._seal(path, content) else None

    def read_end_of_part(self, index: Index, size: int, level: int = 0) -> bytes:
        """The last `size` bytes of what `finish_part` was given, unchecked; or else none."""
        path, seal = self.part(index, level), len(_SEAL) + _CHECKSUM_BYTES
        if (start := (self.store.size(path) or 0) - seal - size) < 0:
            return b""
        with self.store.reading(path) as read:
            return read(start, size) if read(start + size, len(_SEAL)) == _SEAL else b""

    @property
    def has_parts(self) -> bool:
        return any(name.endswith(".part") for name in self.store.names_in(self.folder))

    def remove_unfinished_files(self) -> None:
        self.store.remove([self.folder / name for name in self.store.names_in(self.folder, ".")])

    @property
    def is_visible(self) -> bool:
        """A worker that cannot reach a bucket fails, and says why."""
        return not self.store.is_local or self.store.exists(self.folder)

    def check_held(self) -> None:
        if self.lease and not self.lease.is_held:
            raise RunError(
                f"This run no longer has the lock of {self.folder.parent}: it was silent for so "
                "long that another run took over."
            )

    def _if_visible(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        return [function(*arguments)] if self.is_visible else []

    def on_one_worker(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """As the errand, but here if that worker cannot see the workspace."""
        done = errands.on_one_worker(self._if_visible, function, *arguments)
        return done[0] if done else function(*arguments)

    def on_all_workers(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """As the errand, but here for the items whose worker cannot see the workspace."""
        results = (
            errands.on_all_workers(partial(self._if_visible, function), items) if items else []
        )
        return [
            done[0] if done else function(item) for item, done in zip(items, results, strict=True)
        ]


def _runs_in(root: Location) -> list[Workspace]:
    return [Workspace(root / name) for name in store_of(root).names_in(root, "run-")]


def _has_parts(root: Location) -> bool:
    return any(run.has_parts for run in _runs_in(root))


def _read_manifest(output: Location) -> dict[str, Any] | None:
    """What an interrupted run recorded, or None if that is missing or damaged."""
    path = root_of(output) / _MANIFEST
    content = store_of(path).read(path)
    try:
        manifest = json.loads(content)
        is_from_later_release = manifest["version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        return None
    if is_from_later_release:
        raise InputError(f"{path} is from a later release. Upgrade tiledfusion to resume it.")
    recorded = manifest.pop("checksum", None)
    is_old = recorded is None and first_release.is_whole_manifest(manifest)
    return manifest if is_old or recorded == digest(manifest) else None


def was_interrupted(output: Location) -> bool:
    return _read_manifest(output) is not None


def recorded_provenance(output: Location) -> str | None:
    """How an interrupted run was making its image, whether or not its tiles can be kept."""
    return (_read_manifest(output) or {}).get("provenance")


def _is_outdated(manifest: dict[str, Any], identity: dict[str, Any]) -> bool:
    if first_release.has_uncorrected_tiles(manifest["identity"], identity):
        return True
    if identities.has_earlier_edges(manifest["identity"], identity):
        return True
    if identities.has_earlier_stretch(manifest["identity"], manifest.get("provenance")):
        return True
    current = revisions.current(manifest.get("provenance"))
    return manifest.get("revision", revisions.FIRST) != current


def _matching_manifest(output: Location, identity: dict[str, Any]) -> dict[str, Any] | None:
    """None if there are no tiles worth keeping. Another run's good tiles are an error."""
    manifest = _read_manifest(output)
    if manifest is None or _is_outdated(manifest, identity):
        return None
    if changed := identities.changes(manifest["identity"], identity):
        raise ChangedRun(
            f"Cannot resume {output}: the {' and '.join(changed)} changed since it was "
            "interrupted. Restore them, or run without --resume to start again."
        )
    return manifest


def resumable_provenance(output: Location, identity: dict[str, Any]) -> str | None:
    """The record of how an interrupted run was making its image, if it can be continued."""
    return (_matching_manifest(output, identity) or {}).get("provenance")


def _resumed(output: Location, identity: dict[str, Any], lease: Lease | None) -> Workspace | None:
    manifest = _matching_manifest(output, identity)
    if manifest is None:
        return None
    folder = root_of(output) / Path(manifest["run"]).name
    workspace = Workspace(folder, manifest["version"] == first_release.MANIFEST_VERSION, lease)
    workspace.remove_unfinished_files()
    return workspace if workspace.is_visible else None


def _announce_discarded_tiles(output: Location, identity: dict[str, Any], resume: bool) -> None:
    root = root_of(output)
    if not _has_parts(root):
        return
    manifest = _read_manifest(output) if resume else None
    if manifest and _is_outdated(manifest, identity):
        notify(
            f"The pixels may differ between this release and the one that began {output}, "
            "so its tiles are made again."
        )
    elif resume:
        notify(f"{root / _MANIFEST} is damaged or missing, so all tiles are made again.")
    else:
        notify(
            f"An interrupted run's tiles in {root} are discarded. --resume would have kept them."
        )


def _started(
    output: Location, identity: dict[str, Any], provenance: str | None, lease: Lease | None
) -> Workspace:
    root, store = root_of(output), store_of(output)
    store.remove([root / _MANIFEST])
    for old in _runs_in(root):
        old.on_one_worker(store.remove_all, old.folder)
    workspace = Workspace(root / f"run-{secrets.token_hex(4)}", lease=lease)
    store.make_folder(workspace.folder)
    manifest = {
        "version": FORMAT_VERSION,
        "run": workspace.folder.name,
        "identity": identities.recorded(identity),
        "provenance": provenance,
        "revision": revisions.current(provenance),
    }
    plain = json.loads(json.dumps(manifest))  # as it will be read
    text = json.dumps({**plain, "checksum": digest(plain)})
    store.put(root / _MANIFEST, text.encode(), synced=True)
    return workspace


def _holds_other_files(root: Location) -> bool:
    return any(
        name not in (_MANIFEST, LOCK) and not name.startswith(("run-", f"{LOCK}-", "."))
        for name in store_of(root).names_in(root)
    )


def _remove_runs(root: Location) -> None:
    for run in _runs_in(root):
        run.store.discard(run.folder)


def _remove(root: Location) -> None:
    """The runs go first, on a worker, which lies nearer to them. The manifest outlasts them."""
    Workspace(root).on_one_worker(_remove_runs, root)
    store_of(root).discard(root)


@contextmanager
def _locked(output: Location) -> Iterator[Lease | None]:
    """Keeps two runs from writing one output."""
    with ExitStack() as stack:
        lease = None
        try:
            lease = stack.enter_context(store_of(output).locking(root_of(output)))
        except (Timeout, HeldElsewhere):
            raise InputError(
                f"Another run is writing {output}. Wait for it, or choose another name."
            ) from None
        except NotImplementedError:
            notify(
                f"The file system of {output} has no locks, so a second run would not be noticed."
            )
        yield lease


def _tidy_after_failure(output: Location, workspace: Workspace | None, lease: Lease | None) -> None:
    root = root_of(output)
    if lease is None or lease.is_held:
        if not _has_parts(root):
            store_of(root).discard(root)
    elif workspace and (_read_manifest(output) or {}).get("run") != workspace.folder.name:
        workspace.store.remove_all(workspace.folder)  # the run that took over has no use for it


@contextmanager
def workspace_for(
    output: Location, identity: dict[str, Any], provenance: Any, resume: bool
) -> Iterator[Workspace]:
    """Removed on success, and on a failure that leaves nothing to resume."""
    root = root_of(output)
    with naming_failures(output):
        store_of(root).make_folder(root)
        if _holds_other_files(root):
            raise InputError(
                f"{root} is needed for work in progress, and holds other files. Move it."
            )
        with _locked(output) as lease:
            workspace = _resumed(output, identity, lease) if resume else None
            try:
                if workspace is None:
                    _announce_discarded_tiles(output, identity, resume)
                    workspace = _started(output, identity, provenance, lease)
                yield workspace
            except BaseException as error:
                with suppress(OSError):  # the next run tidies, and the first error says more
                    _tidy_after_failure(output, workspace, lease)
                    if workspace and isinstance(error, Exception):
                        workspace.check_held()  # then that is why its files are gone
                raise
            _remove(root)


def remove_leftovers(output: Location, identity: dict[str, Any], tidy: Callable[[], None]) -> None:
    """Of a run that was killed when its output was complete. `tidy` is called under the lock."""
    root = root_of(output)

    def is_of_this_run() -> bool:
        manifest = _read_manifest(output)
        return manifest is None or not identities.changes(manifest["identity"], identity)

    try:
        if store_of(root).exists(root) and not _holds_other_files(root) and is_of_this_run():
            with _locked(output):
                if is_of_this_run():
                    tidy()
                    _remove(root)
    except (InputError, OSError) as error:  # the output itself is complete
        notify(f"The output is complete, but {root} could not be removed: {first_cause(error)}.")

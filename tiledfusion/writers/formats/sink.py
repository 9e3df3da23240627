"""What a format must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from tiledfusion.errors import RunError, notify
from tiledfusion.writers.workspace.image import Description, Index, Parts
from tiledfusion.writers.workspace.receipts import verdicts_from_listing
from tiledfusion.writers.workspace.store import Location
from tiledfusion.writers.workspace.workspace import Workspace


@dataclass(frozen=True)
class Stream:
    """A file that is made while it is read."""

    size: int
    pieces: Iterable[bytes]
    sidecars: Mapping[str, bytes]  # by what follows the file's name in theirs


Streamer = Callable[[], AbstractContextManager[Stream]]


@dataclass(frozen=True, eq=False)
class Sink(ABC):
    """Writes one format: `begin` once, `store` for each part in any order, then `finish`."""

    image: Description
    parts: Parts
    workspace: Workspace

    @abstractmethod
    def space_needed(self, share_left: float) -> tuple[float, float]:
        """The least and the most bytes of disk needed, with `share_left` (0 to 1) to write."""

    @abstractmethod
    def begin(self) -> None:
        """Make all but the parts anew. The parts of an interrupted run stay."""

    @abstractmethod
    def is_sound(self, index: Index) -> bool:
        """Whether a part is stored, and its checksum holds."""

    def files_of(self, index: Index) -> list[Location]:
        """Those that hold a part, beginning with `Workspace.part`."""
        return [self.workspace.part(index)]

    @property
    def check(self) -> "Check":
        return Check(self.workspace, self.is_sound, self.files_of)

    def missing(self) -> list[Index]:
        """The parts that are still to be made, or to be made again."""
        return unsound(self.parts.indices, self.check)

    @abstractmethod
    def store(self, index: Index, pixels: NDArray) -> None:
        """Write a part and mark it finished: in any process, and safely more than once."""

    @abstractmethod
    def finish(self, progress: bool) -> Location | Streamer:
        """The complete output, inside the workspace; or for a file in a bucket, what makes it."""


@dataclass(frozen=True)
class Check:
    """How to tell whether the parts of one image, date or overview are stored as they were made."""

    workspace: Workspace
    is_sound: Callable[[Index], bool]
    files_of: Callable[[Index], list[Any]]

    def without_reading(self, indices: list[Index]) -> dict[Index, bool]:
        return verdicts_from_listing({index: self.files_of(index) for index in indices})


def unsound(indices: list[Index], check: Check) -> list[Index]:
    workspace, verdicts = check.workspace, {}
    if indices and not isinstance(workspace.folder, Path):
        verdicts = workspace.on_one_worker(check.without_reading, indices)
    doubtful = [index for index in indices if index not in verdicts]
    verdicts |= zip(doubtful, workspace.on_all_workers(check.is_sound, doubtful), strict=True)
    return [index for index in indices if not verdicts[index]]


def make_checked(indices: list[Index], make: Callable[[list[Index]], Any], check: Check) -> None:
    """Make parts and read them back: a worker's machine may crash with some still in its cache."""
    make(indices)
    if damaged := unsound(indices, check):
        check.workspace.check_held()
        notify(f"{len(damaged)} of the stored tiles came back damaged, and are made again.")
        make(damaged)
        if unsound(damaged, check):
            raise RunError("Stored tiles came back damaged twice. Check the output's storage.")

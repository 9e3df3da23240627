"""What a format must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from tiledfusion.errors import RunError, notify
from tiledfusion.writers.workspace.image import Description, Index, Parts
from tiledfusion.writers.workspace.receipts import verdicts_from_listing
from tiledfusion.writers.workspace.store import Location
from tiledfusion.writers.workspace.workspace import Workspace

BEST_COMPRESSION = 0.25  # the least share of its bytes that an image is expected to take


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
    level: int = field(default=0, kw_only=True)  # which overview, or which date of a cube

    @abstractmethod
    def space_needed(self, share_left: float) -> tuple[float, float]:
        """The least and the most bytes of disk needed, with `share_left` (0 to 1) to write."""

    @abstractmethod
    def begin(self) -> None:
        """Make all but the parts anew. The parts of an interrupted run stay."""

    @abstractmethod
    def is_sound(self, index: Index) -> bool:
        """Whether a part is stored, and its checksum holds."""

    def files_of(self, index: Index) -> list[Any]:
        """Those that hold a part, beginning with `Workspace.part`."""
        return [self.workspace.part(index, self.level)]

    @abstractmethod
    def store(self, index: Index, pixels: NDArray) -> None:
        """Write a part and mark it finished: in any process, and safely more than once."""

    @abstractmethod
    def finish(self, progress: bool) -> Location | Streamer:
        """The complete output, inside the workspace; or for a file in a bucket, what makes it."""

    def _verdicts_from_listing(self, indices: list[Index]) -> dict[Index, bool]:
        return verdicts_from_listing({index: self.files_of(index) for index in indices})

    def unsound(self, indices: list[Index]) -> list[Index]:
        """Those of these parts that are still to be made, or to be made again."""
        workspace, verdicts = self.workspace, {}
        if indices and not workspace.store.is_local:
            verdicts = workspace.on_one_worker(self._verdicts_from_listing, indices)
        doubtful = [index for index in indices if index not in verdicts]
        verdicts |= zip(doubtful, workspace.on_all_workers(self.is_sound, doubtful), strict=True)
        return [index for index in indices if not verdicts[index]]

    def make_checked(self, indices: list[Index], make: Callable[[list[Index]], Any]) -> None:
        """Make parts and read them back: a worker's machine may crash with some in its cache."""
        make(indices)
        if damaged := self.unsound(indices):
            self.workspace.check_held()
            notify(f"{len(damaged)} of the stored tiles came back damaged, and are made again.")
            make(damaged)
            if self.unsound(damaged):
                raise RunError("Stored tiles came back damaged twice. Check the output's storage.")

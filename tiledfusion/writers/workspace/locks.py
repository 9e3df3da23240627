"""Keeps two runs from writing one output."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from tiledfusion.errors import InputError, notify
from tiledfusion.storage.lease import HeldElsewhere, Lease, leased
from tiledfusion.writers.workspace.store import Location

LOCK = "lock"  # the lock file's name, and how that of a lease begins


@contextmanager
def locked(root: Location, output: Location) -> Iterator[Lease | None]:
    """Hold the lock of a workspace. In a bucket it is a lease, which a silent run can lose."""
    with ExitStack() as stack:
        lease = None
        try:
            if isinstance(root, Path):
                stack.enter_context(FileLock(root / LOCK).acquire(timeout=0))
            else:
                lease = stack.enter_context(leased(root))
        except (Timeout, HeldElsewhere):
            raise InputError(
                f"Another run is writing {output}. Wait for it, or choose another name."
            ) from None
        except NotImplementedError:
            notify(
                f"The file system of {output} has no locks, so a second run would not be noticed."
            )
        yield lease

"""A lock in a bucket, where nothing tells that its holder has died.

Each run writes a lock object of its own, and holds the lock if a listing then shows no other.
That needs no conditional write, only listings that are up to date, as all three services' are.
The holder rewrites its object every few seconds. One that stays unchanged has lapsed, and is
removed; should its holder wake, it finds the object gone and stops.
"""

import json
import random
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from tiledfusion.errors import notify
from tiledfusion.storage.address import Address
from tiledfusion.storage.retries import NotFound, StoreError
from tiledfusion.storage.services import service_of

PREFIX = "lock-"
RENEWAL, LAPSE = 5.0, 30.0  # seconds
_CLOCK_ERROR = 60.0  # seconds by which two machines may differ
_VERSION = 1


class HeldElsewhere(Exception):
    """A live run has the lock."""


@dataclass(frozen=True)
class Lease:
    address: Address

    @property
    def is_held(self) -> bool:
        return service_of(self.address).entry(self.address) is not None

    def renew(self) -> None:
        record = {"version": _VERSION, "renewed": time.time()}
        service_of(self.address).put(self.address, json.dumps(record).encode())

    def release(self) -> None:
        service_of(self.address).remove([self.address])


def _locks_in(folder: Address) -> list[Address]:
    return [folder / name for name in service_of(folder).names_in(folder, PREFIX)]


def _content(lock: Address) -> bytes | None:
    try:
        return service_of(lock).read(lock)
    except NotFound:
        return None


def _seconds_to_watch(content: bytes) -> float:
    try:
        age = time.time() - json.loads(content)["renewed"]
    except (ValueError, KeyError, TypeError):
        return LAPSE
    return min(LAPSE, LAPSE + _CLOCK_ERROR - age)


def _outlast(lock: Address) -> None:
    """Wait until a lock is released or has lapsed."""
    if (first := _content(lock)) is None:
        return
    seconds = _seconds_to_watch(first)
    if seconds > 0:
        notify(f"{lock.parent} is locked. Waiting up to {LAPSE:g} s to see if that run is alive.")
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(RENEWAL / 5)
        if (content := _content(lock)) is None:
            return
        if content != first:
            raise HeldElsewhere
    Lease(lock).release()


def _acquired(folder: Address) -> Lease:
    while True:
        for lock in _locks_in(folder):
            _outlast(lock)
        lease = Lease(folder / f"{PREFIX}{secrets.token_hex(8)}")
        lease.renew()
        if _locks_in(folder) == [lease.address]:
            return lease
        lease.release()  # two began together
        time.sleep(random.uniform(0, RENEWAL / 5))


@contextmanager
def leased(folder: Address) -> Iterator[Lease]:
    """Hold the lock of a prefix, or raise HeldElsewhere."""
    lease, is_over = _acquired(folder), threading.Event()

    def keep() -> None:
        while not is_over.wait(RENEWAL):
            with suppress(StoreError):  # the run meets the same fault, or finds the lease lost
                if not lease.is_held:
                    return
                lease.renew()

    keeper = threading.Thread(target=keep, name="tiledfusion-lease", daemon=True)
    keeper.start()
    try:
        yield lease
    except BaseException:
        is_over.set()
        keeper.join()
        with suppress(StoreError):  # it lapses, and the first error says more
            lease.release()
        raise
    is_over.set()
    keeper.join()
    lease.release()
    service_of(folder).remove_empty_folders(folder)

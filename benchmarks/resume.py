"""A run that is killed at 70% and resumed, beside a whole one. What durability costs."""

import hashlib
import math
import os
import shutil
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import xxhash
from support.processes import finished_parts, running, wait_until

import tiledfusion as tf
from benchmarks.harness import Setting, Stopwatch, table, timed
from tiledfusion.writers.formats.sink import Sink

_FORMATS = {
    "compressed GeoTIFF": ("gtiff", "deflate"),
    "raw GeoTIFF": ("gtiff", "none"),
    "Zarr": ("zarr", "deflate"),
}


def run(setting: Setting) -> None:
    setting.warm_up()
    _resumed_beside_whole(setting)
    _cost_of_durability(setting)


def _remove_output(setting: Setting) -> None:
    (shutil.rmtree if setting.output.is_dir() else os.unlink)(setting.output)
    os.sync()


def _seconds_of_checks(setting: Setting, file_format: str, compress: str) -> list[float]:
    """In checksums, in reading parts back (with its checksums again), and in syncing.

    They are timed from the inside, because whole runs vary by more than these take. A raw part is
    read back from the cache as it is stored, and of that only the checksum is counted.
    """
    summing, reading, syncing = Stopwatch(), Stopwatch(), Stopwatch()
    new_checksum = xxhash.xxh3_64

    def watched_checksum() -> SimpleNamespace:
        checksum = new_checksum()
        return SimpleNamespace(update=summing.around(checksum.update), digest=checksum.digest)

    with (
        patch.object(xxhash, "xxh3_64", watched_checksum),
        patch.object(Sink, "unsound", reading.around(Sink.unsound)),
        patch.object(os, "fsync", syncing.around(os.fsync)),
    ):
        options = {"format": file_format, "compress": compress, "workers": setting.threads}
        tf.fuse(*setting.scene(), output=setting.output, quiet=True, **options)
    _remove_output(setting)
    return [summing.seconds / setting.threads, reading.seconds, syncing.seconds]


def _cost_of_durability(setting: Setting) -> None:
    """The target for the checks is 3%. The wait in fsync is the disk's own time, shown apart."""
    rows = []
    for name, (file_format, compress) in _FORMATS.items():
        command = setting.fuse(setting.scene(), "--format", file_format, "--compress", compress)
        rounds = []
        for _ in range(setting.repeats):
            whole = timed(command).seconds
            _remove_output(setting)
            rounds.append([whole, *_seconds_of_checks(setting, file_format, compress)])
        whole, summing, reading, syncing = np.median(rounds, axis=0)
        checks = summing + reading
        share = checks / (whole - checks)
        rows.append([name, f"{whole:.1f}", f"{checks:.2f}", f"{share:.1%}", f"{syncing:.2f}"])
    table(["output", "run, s", "checks, s", "which add", "waiting for the disk, s"], rows)


def _resumed_beside_whole(setting: Setting) -> None:
    def digest() -> str:
        with setting.output.open("rb") as file:
            found = hashlib.file_digest(file, "sha256").hexdigest()
        setting.output.unlink()
        return found

    command, tiles = setting.fuse(setting.scene()), math.ceil(setting.size / 1024) ** 2
    whole, expected = timed(command), digest()
    with running(*command) as process:
        wait_until(lambda: len(finished_parts(setting.output)) >= int(0.7 * tiles), process, 3600)
    resumed = timed([*command, "--resume"])
    print(
        f"\nA whole run takes {whole.seconds:.1f} s and the resumed one {resumed.seconds:.1f} s: "
        f"{resumed.seconds / whole.seconds:.2f} of it. Their files are "
        f"{'identical' if digest() == expected else 'DIFFERENT'}."
    )

"""Times whole processes, and prints tables."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import tiledfusion
from benchmarks import scenes

TILEDFUSION = [sys.executable, "-m", "tiledfusion"]


@dataclass(frozen=True)
class Setting:
    folder: Path
    size: int
    repeats: int
    threads: int
    pair: list[Path] | None = None  # the user's own, in place of every scene
    half: str | None = None  # of the imagery, if not both
    seeds: range = range(100)  # of the composed scenes

    @property
    def output(self) -> Path:
        return self.folder / "out.tif"

    def scene(self, kind: str = "plain", side: int = 8192) -> list[Path]:
        """`side` is the size that the scene has when --size is left at 8192."""
        if self.pair:
            return self.pair
        return scenes.build(self.folder, side * self.size // 8192 // 4 * 4, kind)

    def fuse(self, inputs: Sequence[Path], *options: Any) -> list[Any]:
        common = ["-o", self.output, "--workers", self.threads, "--quiet"]
        return [*TILEDFUSION, "fuse", *inputs, *common, *options]

    def warm_up(self, *options: Any) -> None:
        """Compiles the kernels, and the modules as pip does, if that is still to be done."""
        compileall.compile_dir(Path(tiledfusion.__file__).parent, quiet=1)
        timed(self.fuse(self.scene(), "--window", "0,0,64,64", "--overwrite", *options))
        self.output.unlink()


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the peak resident memory


# A child's peak memory starts from its parent's, so the parent must be a small process.
_LAUNCHER = """
import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
open(sys.argv[1], "w").write(f"{time.perf_counter() - started} {usage.ru_maxrss * 1024e-9}")
sys.exit(os.waitstatus_to_exitcode(status))
"""


def timed(command: Sequence[Any], **options: Any) -> Cost:
    with tempfile.NamedTemporaryFile("r") as record:
        words = [sys.executable, "-S", "-c", _LAUNCHER, record.name, *map(str, command)]
        process = subprocess.run(words, capture_output=True, text=True, **options)
        if process.returncode:
            raise SystemExit(f"{command} failed:\n{process.stdout}{process.stderr}")
        return Cost(*map(float, record.read().split()))


def race(setting: Setting, commands: Mapping[str, Sequence[Any]], baseline: str) -> dict[str, int]:
    """Run the commands in turn, so that a machine's changing mood meets them all alike.

    Returns the bytes of each one's output.
    """
    costs: dict[str, list[Cost]] = {name: [] for name in commands}
    sizes = {}
    for _ in range(setting.repeats):
        for name, command in commands.items():
            setting.output.unlink(missing_ok=True)
            os.sync()
            costs[name].append(timed(command))
            sizes[name] = setting.output.stat().st_size if setting.output.is_file() else 0
    setting.output.unlink(missing_ok=True)
    seconds = {name: [cost.seconds for cost in each] for name, each in costs.items()}
    medians = {name: statistics.median(each) for name, each in seconds.items()}
    table(
        ["run", "median, s", "range, s", f"ratio to {baseline}", "peak memory, GB"],
        (
            [
                name,
                f"{medians[name]:.1f}",
                f"{min(seconds[name]):.1f}–{max(seconds[name]):.1f}",
                f"{medians[name] / medians[baseline]:.2f}" if baseline in medians else "-",
                f"{max(cost.gigabytes for cost in costs[name]):.2f}",
            ]
            for name in commands
        ),
    )
    return sizes


class Stopwatch:
    """The seconds that all threads spend in a function."""

    def __init__(self) -> None:
        self.laps: list[float] = []

    def around(self, function: Any) -> Any:
        def call(*arguments: Any, **options: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments, **options)
            self.laps.append(time.perf_counter() - started)
            return result

        return call

    @property
    def seconds(self) -> float:
        return sum(self.laps)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print()
    for row in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)

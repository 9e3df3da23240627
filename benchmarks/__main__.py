"""Runs benchmarks, and prints their tables as Markdown. Run nothing else meanwhile."""

import argparse
import importlib
import os
import tempfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the command sets it

from benchmarks.harness import Setting
from benchmarks.scenes import GIZA

NAMES = [
    "peers",
    "real_job",
    "stages",
    "variants",
    "paper_model",
    "previews",
    "descent",
    "vectors",
    "startup",
    "full_scene",
    "scaling",
    "simulation",
    "resume",
    "survey",
    "unattended",
    "window",
    "remote",
    "mapping",
    "full_map",
    "full_job",
    "mosaic",
    "alignment",
    "memory_limit",
    "full_memory_limit",
    "quality",
    "whole_scenes",
    "peer_errors",
    "seams",
]
FOR_ANY_PAIR = ["peers", "real_job", "previews"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES[:2], help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--size", type=int, default=8192, help="the scene's side; others scale")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--folder", type=Path, help="keeps the scenes; a temporary one by default")
    parser.add_argument(
        "--pair",
        nargs=2,
        type=lambda name: Path(name).absolute(),
        metavar=("PAN", "MS"),
        help=f"your own two files, for {', '.join(FOR_ANY_PAIR)}",
    )
    parser.add_argument(
        "--half", choices=["develop", "check"], help="of the imagery, for quality and whole_scenes"
    )
    parser.add_argument("--scenes", type=int, default=100, help="how many, for whole_scenes")
    parser.add_argument("--seed", type=int, default=0, help="the first scene's, for whole_scenes")
    given = parser.parse_args()
    if unknown := set(given.names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()}")
    if given.pair and (unfit := set(given.names) - set(FOR_ANY_PAIR)):
        parser.error(f"{unfit.pop()} makes its own scenes, so it takes no --pair")
    if not given.pair and not GIZA.is_dir():
        if "quality" in given.names:
            parser.error(f"quality needs the real scenes in {GIZA.parent}, which is absent")
        print(f"{GIZA} is absent, so the scenes are made from a generated landscape.")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (given.folder or Path(temporary)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        seeds = range(given.seed, given.seed + given.scenes)
        setting = Setting(
            folder, given.size, given.repeats, given.threads, given.pair, given.half, seeds
        )
        for name in given.names:
            print(f"\n## {name}", flush=True)
            benchmark = importlib.import_module(f"benchmarks.{name}")
            benchmark.run(setting)


main()

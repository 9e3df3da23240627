"""Recognises `--dem tiles/*.tif`, of which a shell makes one DEM and many inputs."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import PurePath

_PLACE = re.compile(r"[NSEW]?\d+", re.I)  # what differs between the names of tiles


def after_dem(words: Sequence[str]) -> list[str]:
    """The file of a `--dem` and the words of its kind that follow it, if there are any."""
    for index, word in enumerate(words[:-1]):
        if word == "--dem":
            dem, *rest = words[index + 1 :]
            following = list(takewhile(lambda word: not word.startswith("-"), rest))
            suffix = PurePath(dem).suffix
            if suffix and following and PurePath(following[0]).suffix == suffix:
                return [dem, *(word for word in following if PurePath(word).suffix == suffix)]
    return []


def are_tiles(files: Sequence[str]) -> bool:
    """Whether the first two are numbered alike. In `--dem dem.tif pan.tif ms.tif` they are not."""
    first, second = (_PLACE.sub("", file) for file in files[:2])
    return first == second and bool(_PLACE.sub("", PurePath(files[0]).stem) or "/" in first)


def advice_for(files: Sequence[str]) -> str:
    folder = PurePath(files[0]).parent
    return (
        f"--dem takes one name, so {files[1]} counts as an input. For a DEM in tiles, give their "
        f"folder (--dem {folder}/) in place of a pattern, or repeat --dem before each."
    )

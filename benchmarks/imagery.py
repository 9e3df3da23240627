"""The imagery that quality is measured on, in two halves: one to develop on, one only to check.

No constant may be tuned on the second half, nor a step kept or dropped for its sake.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from support.scenes import DATA, pair, read

import tiledfusion as tf

Images = tuple[xr.DataArray, xr.DataArray]

_CHIPS = 8  # NAIP scenes in one truth


@dataclass(frozen=True)
class RealPair:
    name: str
    paths: tuple[str, ...]
    rgb: tuple[int, int, int] = (0, 1, 2)  # in any order
    part: Any = ...  # that the artefacts are measured on: it has no collar and no gap
    is_sub_metre: bool = False  # smear means nothing elsewhere: `bth`'s texture is then noise
    has_water: bool = False
    is_doubled: bool = False  # each of the sensor's MS pixels was delivered as four

    def open(self) -> Images:
        paths = [DATA / path for path in self.paths]
        if paths[0].parent.name == "landsat7-pairs":  # they have no georeferencing
            return pair(*map(read, paths), ratio=2)
        return tf.open_scene(*paths, nodata=0)

    def as_sensed(self) -> Images:
        """With the MS at the sensor's own pixel size."""
        pan, ms = self.open()
        if self.is_doubled:
            return pair(pan.to_numpy(), ms.to_numpy()[:, ::2, ::2], nodata=0)
        return pan, ms


def _rotterdam(number: int, part: Any = ...) -> RealPair:
    paths = f"rotterdam/pan{number}.tif", f"rotterdam/ms{number}.tif"
    return RealPair(f"Rotterdam {number}", paths, part=part, is_sub_metre=True, is_doubled=True)


def _landsat_7(number: int, has_water: bool = False) -> RealPair:
    paths = f"landsat7-pairs/pan{number}.tif", f"landsat7-pairs/ms{number}.tif"
    part = ... if has_water else np.s_[:, 200:600, 200:600]
    return RealPair(f"Landsat 7, {number}", paths, part=part, has_water=has_water)


@dataclass(frozen=True)
class Half:
    name: str
    pairs: list[RealPair]
    naip: str  # the folder of the simulations' truths
    seeds: range  # of composed scenes: one beside each kind of ground

    def chips(self, turn: int = 0) -> list[np.ndarray]:
        """Eight NAIP scenes. Each turn takes the folder's next eight."""
        paths = sorted((DATA / self.naip).glob("*.tif"))
        chosen = np.arange(turn * _CHIPS, (turn + 1) * _CHIPS) % len(paths)
        return [read(paths[index]).astype(float) for index in chosen]

    def truth(self, turn: int = 0) -> np.ndarray:
        """Those scenes, joined into one of 512 × 1024 pixels."""
        chips = self.chips(turn)
        return np.block([chips[:4], chips[4:]])


DEVELOP = Half(
    "develop",
    [
        RealPair("Giza", ("giza-bundle",), part=np.s_[:, :400, -400:], is_sub_metre=True),
        _rotterdam(1),
        RealPair("Landsat 8", ("landsat8",)),
        RealPair(
            "Montana, Landsat 8", ("montana/landsat8",), (1, 2, 3), np.s_[:, 370:870, 370:870]
        ),
        _landsat_7(3),
        _landsat_7(22, has_water=True),
        _landsat_7(34, has_water=True),
    ],
    "naip",
    range(0, 10, 2),
)
CHECK = Half(
    "check",
    [
        _rotterdam(3, np.s_[:, 280:]),
        RealPair("Montana, Landsat 7", ("montana/landsat7",), part=np.s_[:, 370:870, 370:870]),
        *map(_landsat_7, (12, 15, 27)),
    ],
    "naip-more",
    range(1, 10, 2),
)
HALVES = {half.name: half for half in (DEVELOP, CHECK)}

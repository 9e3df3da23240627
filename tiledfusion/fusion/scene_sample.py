"""A fused image's way back to its scene's MS, which outlasts slicing and mapping."""

from dataclasses import dataclass
from typing import Any

from tiledfusion.scene.raster import Raster


@dataclass(frozen=True, eq=False, repr=False)
class SceneSample:
    """The MS, unread, for a survey of the whole scene."""

    ms: Raster

    def __deepcopy__(self, memo: Any) -> "SceneSample":
        return self  # xarray copies an encoding with every array, and the MS may be in memory

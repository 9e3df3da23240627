"""A fused image's way back to its scene's sample, which outlasts slicing and mapping."""

from dataclasses import dataclass
from typing import Any

from tiledfusion.calibration.record import Calibration
from tiledfusion.calibration.sample import recorded_sites
from tiledfusion.geometry.axes import cells_under
from tiledfusion.geometry.window import Window
from tiledfusion.graphs.history import layers_of
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import Raster


@dataclass(frozen=True, eq=False, repr=False)
class SceneSample:
    """The MS, unread, and where the calibration looked at it."""

    ms: Raster
    windows: list[Window]
    input_layers: frozenset[str]  # of the dask graphs of the pan and the MS

    @classmethod
    def of(cls, scene: Scene, calibration: Calibration) -> "SceneSample":
        sites = recorded_sites(scene, calibration)
        windows = [cells_under(scene.layout.axes, site) for site in sites]
        return cls(scene.ms, windows, layers_of(scene.pan.data, scene.ms.data))

    def __deepcopy__(self, memo: Any) -> "SceneSample":
        return self  # xarray copies an encoding with every array, and the MS may be in memory

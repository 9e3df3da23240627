"""Variational pansharpening of whole satellite scenes.

docs/reference/python.md says what is public.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tiledfusion.errors import (
    ConvergenceWarning,
    InputError,
    RunError,
    TiledFusionError,
    TiledFusionWarning,
)

if TYPE_CHECKING:
    from tiledfusion.calibration.record import Calibration
    from tiledfusion.fusion.calibrate import calibrate
    from tiledfusion.fusion.pansharpen import pansharpen
    from tiledfusion.jobs.fuse import fuse
    from tiledfusion.mapping.image_to_map import orthorectify
    from tiledfusion.mapping.mosaic.join import mosaic
    from tiledfusion.picture.stretch import stretch
    from tiledfusion.quality.assessment import assess
    from tiledfusion.radiometry.units import to_units
    from tiledfusion.readers.opening import open_scene
    from tiledfusion.writers.run import write

__version__ = "0.2.0"

__all__ = [
    "Calibration",
    "ConvergenceWarning",
    "InputError",
    "RunError",
    "TiledFusionError",
    "TiledFusionWarning",
    "assess",
    "calibrate",
    "fuse",
    "mosaic",
    "open_scene",
    "orthorectify",
    "pansharpen",
    "stretch",
    "to_units",
    "write",
]

# Imported on first use: xarray, dask and numba take a second, which `--help` should not wait for.
_HOMES = {
    "Calibration": "calibration.record",
    "assess": "quality.assessment",
    "calibrate": "fusion.calibrate",
    "fuse": "jobs.fuse",
    "mosaic": "mapping.mosaic.join",
    "open_scene": "readers.opening",
    "orthorectify": "mapping.image_to_map",
    "pansharpen": "fusion.pansharpen",
    "stretch": "picture.stretch",
    "to_units": "radiometry.units",
    "write": "writers.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tiledfusion' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tiledfusion.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Puts an image on a map, and cuts it to an area."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tiledfusion.mapping.alignment.measuring import Control, Unaligned
    from tiledfusion.mapping.area.area import Area, window_round
    from tiledfusion.mapping.area.cutting import cut_to
    from tiledfusion.mapping.area.footprint import footprint
    from tiledfusion.mapping.area.map_part import MapPart
    from tiledfusion.mapping.ground.frames import Frame
    from tiledfusion.mapping.ground.sensor_model import Placement
    from tiledfusion.mapping.mosaic.values import dates_of_map
    from tiledfusion.mapping.ortho.doubts import terrain_doubts
    from tiledfusion.mapping.ortho.extent import describe
    from tiledfusion.mapping.ortho.given_grid import check_is_alone
    from tiledfusion.mapping.ortho.load import load_of
    from tiledfusion.mapping.ortho.orthorectify import on_map

# What a run calls only if it has a map or an area. Each is imported on first use, so that other
# runs do not wait for this folder and shapely.
_HOMES = {
    "Area": "area.area",
    "Control": "alignment.measuring",
    "Frame": "ground.frames",
    "MapPart": "area.map_part",
    "Placement": "ground.sensor_model",
    "Unaligned": "alignment.measuring",
    "check_is_alone": "ortho.given_grid",
    "cut_to": "area.cutting",
    "dates_of_map": "mosaic.values",
    "describe": "ortho.extent",
    "footprint": "area.footprint",
    "load_of": "ortho.load",
    "on_map": "ortho.orthorectify",
    "terrain_doubts": "ortho.doubts",
    "window_round": "area.area",
}

__all__ = [
    "Area",
    "Control",
    "Frame",
    "MapPart",
    "Placement",
    "Unaligned",
    "check_is_alone",
    "cut_to",
    "dates_of_map",
    "describe",
    "footprint",
    "load_of",
    "on_map",
    "terrain_doubts",
    "window_round",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

"""What `info` prints, and a run before it starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyproj import CRS

from tiledfusion.calibration.record import Calibration
from tiledfusion.fusion.memory import Plan
from tiledfusion.jobs import scene_facts
from tiledfusion.jobs.steps.finishing import Finishing
from tiledfusion.mapping.alignment.record import ALIGNMENT, alignment_lines
from tiledfusion.methods.base import Method
from tiledfusion.picture.tone_curve import Curve
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import Raster
from tiledfusion.writers.workspace.identity import CURVE_KEY
from tiledfusion.writers.workspace.image import Parts


@dataclass(frozen=True)
class RunSummary:
    facts: dict[str, Any]  # for JSON
    text: str  # for people


def _image_facts(raster: Raster) -> dict[str, Any]:
    dtype, nodata = raster.stored_as
    return {
        "source": raster.array.encoding["source"],
        "shape": raster.data.shape,
        "dtype": dtype.name,
        "nodata": nodata if nodata == nodata else None,  # JSON has no NaN
        "georeferencing": raster.grid.describe(),
    }


def facts(
    scene: Scene, calibration: Calibration, method: Method, plan: Plan, finishing: Finishing
) -> dict[str, Any]:
    record = calibration.to_dict()
    return {
        "pan": _image_facts(scene.pan),
        "ms": _image_facts(scene.ms),
        **scene_facts.facts(scene, finishing),
        "ratio": scene.ratio,
        "offset": [round(axis.origin - (axis.ratio - 1) / 2, 3) for axis in scene.layout.axes],
        "bands": [
            {key: band.get(key) for key in ("name", "shift", "sigma", "fit")}
            for band in record["bands"]
        ],
        "plan": {
            "method": method.name,
            "tile": plan.tiles.tile,
            "halo": plan.tiles.halo,
            "tiles": tuple(map(len, plan.tiles.under(finishing.region))),
            "workers": plan.workers,
            "memory": round(plan.memory),
            "dem_files": _count_of_dem_files(finishing),
        },
        "output": {"shape": finishing.grid.shape, **finishing.record},
        ALIGNMENT: finishing.record.get(ALIGNMENT),
        "calibration": record,
    }


def _image_lines(role: str, image: dict[str, Any]) -> list[str]:
    count, height, width = image["shape"]
    nodata = "" if image["nodata"] is None else f", nodata {image['nodata']:g}"
    size = f"{height} rows × {width} columns"
    if role != "pan":
        size += f" × {count} band{'s' * (count > 1)}"
    return [
        f"{role + ':':5}{image['source']}",
        f"     {size}, {image['dtype']}{nodata}, {image['georeferencing']}",
    ]


def _count_of_dem_files(finishing: Finishing) -> int:
    terrain = finishing.map.terrain if finishing.map else None
    return len(terrain.dem.raster.files) if terrain and terrain.dem else 0


def _map_lines(output: dict[str, Any], dem_files: int) -> list[str]:
    if "map" not in output:
        return []
    (height, width), plan = output["shape"], output["map"]
    size = " × ".join(dict.fromkeys(f"{side:.6g}" for side in plan["resolution"]))
    crs = CRS.from_user_input(plan["crs"])
    unit = crs.axis_info[0].unit_name
    name = plan["crs"] if crs.to_authority(min_confidence=100) else "a custom CRS"
    size += {"metre": " m", "degree": "°"}.get(unit, f" {unit}")
    line = f"map: {height} rows × {width} columns, with pixels of {size}, in {name}"
    if terrain := plan.get("terrain"):
        ground = terrain["dem"] if "dem" in terrain else f"flat ground at {terrain['height']:.0f} m"
        if dem_files > 1:
            ground += f" and {dem_files - 1} more file{'s' * (dem_files > 2)},"
        level = "the ellipsoid" if terrain["geoid"] == "none" else f"the geoid {terrain['geoid']}"
        line += f", on {ground} above {level}"
    return [line, *alignment_lines(output.get(ALIGNMENT))]


def _stretch_lines(output: dict[str, Any]) -> list[str]:
    if CURVE_KEY not in output:
        return []
    curve = output[CURVE_KEY]
    limits = ":".join(f"{low:.6g},{high:.6g}" for low, high in curve["limits"])
    ends = f"black and white at {limits} {curve['units']}"
    lines = [f"stretch: {ends}, with the knee at {curve['knee']:g}"]
    if "limits" not in output:
        lines.append("     to stretch another scene alike, give this one's picture to --limits")
    return lines


def _output_lines(finishing: Finishing, curve: Curve | None) -> list[str]:
    output = {"shape": finishing.grid.shape, **finishing.record}
    stretch = _stretch_lines(output | {CURVE_KEY: curve.record} if curve else {})
    return _map_lines(output, _count_of_dem_files(finishing)) + stretch


def _tiles(counts: Sequence[int], side: int) -> str:
    count = math.prod(counts)
    return f"{count} tile{'s' * (count > 1)} of up to {side} pixels a side"


def place_of_work(threads: int, on_cluster: bool) -> str:
    return "the cluster" if on_cluster else f"{threads} thread{'s' * (threads > 1)}"


def brief(task: str, result: Raster, finishing: Finishing, curve: Curve | None) -> str:
    """The few lines that a run prints by default."""
    count, height, width = result.data.shape
    size = f"{height} rows × {width} columns × {count} band{'s' * (count > 1)}"
    return "\n".join(
        [f"{task}: {size} of {finishing.storage.dtype}", *_output_lines(finishing, curve)]
    )


def of_conversion(image: Raster, finishing: Finishing, curve: Curve | None, parts: Parts) -> str:
    lines = [
        *_image_lines("in", _image_facts(image)),
        *_output_lines(finishing, curve),
        f"plan: {finishing.storage.dtype}, in {_tiles(parts.counts, parts.side)}",
    ]
    return "\n".join(lines)


def summary(
    facts: dict[str, Any], calibration: Calibration, on_cluster: bool, parts: Parts | None
) -> str:
    """`parts` are those of the output, if there is one. They are what the progress bar counts."""
    plan, (dy, dx) = facts["plan"], facts["offset"]
    where, tiles = place_of_work(plan["workers"], on_cluster), _tiles(plan["tiles"], plan["tile"])
    written = [f"output: written in {_tiles(parts.counts, parts.side)}"] if parts else []
    lines = [
        *_image_lines("pan", facts["pan"]),
        *_image_lines("MS", facts["ms"]),
        *scene_facts.lines(facts),
        f"ratio: {facts['ratio']:.5g} pan pixels to an MS pixel; by the metadata, the MS starts "
        f"at pan row {dy:+.2f}, column {dx:+.2f}",
        "",
        str(calibration),
        "",
        *_map_lines(facts["output"], facts["plan"]["dem_files"]),
        *_stretch_lines(facts["output"]),
        f"plan: {plan['method']} on {where}, in {tiles}, with a margin (halo) of {plan['halo']}",
        *written,
        f"memory: about {plan['memory'] / 1e9:.1f} GB" + " a worker" * on_cluster,
    ]
    return "\n".join(lines)

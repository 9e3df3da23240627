"""What a run is known by: a dictionary of all that its output depends on.

Its keys name, in messages, what changed.
"""

import json
from dataclasses import asdict
from typing import Any

from rasterio.crs import CRS

from tiledfusion.files import digest
from tiledfusion.geometry.grid import Grid
from tiledfusion.readers.rasters.source import IS_READ_DIFFERENTLY, with_vrt_sources
from tiledfusion.readers.rasters.versions import versions_of
from tiledfusion.redaction import redacted
from tiledfusion.scene.labelling.bands import BandInfo
from tiledfusion.scene.labelling.readable import READABLE_FACTS
from tiledfusion.scene.raster import PROVENANCE, Raster
from tiledfusion.scene.time_axis import TimeAxis
from tiledfusion.writers.workspace import first_release
from tiledfusion.writers.workspace.first_release import FIRST_INPUTS, IS_CORRECTED
from tiledfusion.writers.workspace.image import Description

Identity = dict[str, Any]

RUN_TAG = "tiledfusion_run"  # an output's record of its identity, as a digest

# The key of each step after the fusion. Only a run that takes the step has it.
OPTIONAL_STEPS = {
    "map": "map or terrain",
    "alignment": "alignment",
    "area": "area",
    "units": "units",
    "stretch": "stretch",
    "limits": "limits",
}

CURVE_KEY = "curve"  # in the provenance of a picture

_ARRAYS = "inputs or parameters"
_FILES, _LABELS = "input files", "georeferencing or labels"


def _crs_label(crs: CRS | None) -> Any:
    """The code where there is one, since the text differs between versions of PROJ."""
    return (crs.to_epsg(confidence_threshold=100) or crs.to_wkt()) if crs else None


def _grid_labels(grid: Grid) -> list[Any]:
    return [
        grid.shape,
        grid.transform and tuple(grid.transform)[:6],
        _crs_label(grid.crs),
        grid.rpcs and grid.rpcs.to_dict(),
        grid.gcps and [grid.gcps.points, _crs_label(grid.gcps.crs)],
    ]


def _band_labels(band: BandInfo) -> dict[str, Any]:
    """Only those that are set, so that a new kind of label leaves stored runs valid."""
    return {key: value for key, value in asdict(band).items() if value != getattr(BandInfo, key)}


def _date_labels(axis: TimeAxis) -> dict[str, Any]:
    """Links to the sources, which catalogues put there, may have been signed again."""
    return {
        str(name): [[redacted(str(value)) for value in variable.to_numpy().flat], variable.attrs]
        for name, variable in axis.coordinates.items()
        if name not in READABLE_FACTS  # they repeat a band tag, and earlier releases had none
    }


def identity_of_arrays(rasters: list[Raster]) -> Identity:
    """For `write`, which knows an image by its dask name.

    A fused image had another name in the first release, so nothing tells whose those tiles are.
    """
    array = rasters[0].array
    return {
        _ARRAYS: " ".join(raster.data.name for raster in rasters),
        IS_CORRECTED: PROVENANCE in array.attrs or array.encoding.get(IS_READ_DIFFERENTLY, False),
    }


def completed(
    identity: Identity, image: Description, axis: TimeAxis | None, files: list[str]
) -> Identity:
    """With the version of each file that is read, and each label that is written."""
    # The provenance only repeats the rest, along with the release's number.
    tags = {key: value for key, value in image.tags.items() if key not in (PROVENANCE, RUN_TAG)}
    labels = [_grid_labels(image.grid), [_band_labels(band) for band in image.bands], tags]
    if axis is not None:
        labels.append(_date_labels(axis))
    for_messages = {redacted(name) for name in files if redacted(name) != name}
    names = with_vrt_sources([name for name in files if name not in for_messages])
    return {
        **identity,
        _FILES: digest(versions_of(names)),
        _LABELS: digest(json.dumps(labels, sort_keys=True, default=str)),
    }


def recorded(identity: Identity) -> Identity:
    """As a manifest holds it."""
    kept = {key: identity[key] for key in identity if key not in (FIRST_INPUTS, IS_CORRECTED)}
    return json.loads(json.dumps(kept))


def changes(stored: Identity, identity: Identity) -> list[str]:
    """The keys of `identity` whose values an interrupted run did not have."""
    is_old = first_release.has_recorded(stored)
    now = recorded(first_release.as_known_then(identity) if is_old else identity)
    changed = [key for key, value in now.items() if stored.get(key) != value]
    changed += [key for key in OPTIONAL_STEPS.values() if key in stored and key not in now]
    names_the_inputs = any(key.startswith("inputs") for key in changed)
    return [key for key in changed if key != _FILES or not names_the_inputs]


def has_earlier_edges(stored: Identity, identity: Identity) -> bool:
    """Whether both map a window, and the stored run did so without the pixels round it."""
    key = OPTIONAL_STEPS["map"]
    is_earlier = bool(stored.get("window")) and key in stored and "window" not in stored[key]
    return is_earlier and "window" in identity.get(key, {})


def has_earlier_stretch(stored: Identity, provenance: str | None) -> bool:
    """Whether an interrupted run is a picture of the second release, which had another curve."""
    if OPTIONAL_STEPS["stretch"] in stored:
        return CURVE_KEY not in json.loads(provenance or "{}")
    return stored.get(_ARRAYS, "").startswith("stretch-")  # its dask name for a picture


def run_tag(identity: Identity) -> str:
    return digest(recorded(identity))


def is_finished(tags: dict[str, Any], identity: Identity) -> bool:
    """Whether an output with these tags is the result of this run."""
    return tags.get(RUN_TAG) in (run_tag(identity), run_tag(first_release.as_known_then(identity)))

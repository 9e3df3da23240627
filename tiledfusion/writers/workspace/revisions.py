"""Which revision of a method made a tile, so that old and corrected tiles are never mixed."""

from typing import Any

from tiledfusion.scene.raster import provenance_in

# Raise this when a change alters the pixels of every method.
ALL_METHODS = 0
# Raise a method's number when its pixels change for the same inputs, parameters and calibration.
BY_METHOD = {
    "atwt": 1,
    "awlp": 2,
    "bdsd": 1,
    "brovey": 1,
    "bth": 1,
    "glp": 2,
    "gsa": 1,
    "guided": 2,
    "hpf": 1,
    "nlv": 1,
    "nlvd-robust": 1,
    "pca": 1,
    "pracs": 1,
    "pxs": 1,
    "sfim": 1,
}

_NLVD_WIDER_FROM = 2  # σ: above it `nlvd` has a wider halo than it had, and is one revision further

FIRST = [0, 0]  # of a run that recorded none


def _largest_sigma(record: dict[str, Any]) -> float:
    bands = record.get("calibration", {}).get("bands", [])
    return max((band["sigma"] for band in bands), default=0)


def current(provenance: str | None) -> list[int]:
    """Today's revision of an image's method. An image that we did not fuse has no method."""
    record = provenance_in(provenance)
    method = record.get("method")
    if method == "nlvd" and _largest_sigma(record) > _NLVD_WIDER_FROM:
        return [ALL_METHODS, BY_METHOD.get(method, 0) + 1]
    return [ALL_METHODS, BY_METHOD.get(method, 0)] if method else FIRST

"""Which revision of a method made a tile, so that old and corrected tiles are never mixed."""

import json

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

FIRST = [0, 0]  # of a run that recorded none


def method_of(provenance: str | None) -> str | None:
    """The method named in an image's record of how it was made."""
    try:
        return json.loads(provenance or "{}").get("method")
    except (ValueError, AttributeError):  # another program's text under the same name
        return None


def current(method: str | None) -> list[int]:
    """Today's revision of a method's pixels. An image that we did not fuse has no method."""
    return [ALL_METHODS, BY_METHOD.get(method, 0)] if method else FIRST

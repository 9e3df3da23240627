"""How the first release recorded a run. It had fewer keys, and is compared on those alone."""

from typing import Any

MANIFEST_VERSION = 1  # neither the manifest nor the parts have a checksum

# Keys of an identity that serve only to meet such a run, and are never recorded:
FIRST_INPUTS = "first inputs"  # what it would have had under "inputs"
IS_CORRECTED = "is corrected"  # whether it may have given other pixels
_ADDED_SINCE = {"input files", "georeferencing or labels"}


def is_whole_manifest(manifest: dict[str, Any]) -> bool:
    return manifest["version"] == MANIFEST_VERSION and {"identity", "run"} <= manifest.keys()


def as_known_then(identity: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in identity.items() if key not in _ADDED_SINCE}
    return kept | ({"inputs": identity[FIRST_INPUTS]} if FIRST_INPUTS in identity else {})


def has_recorded(stored: dict[str, Any]) -> bool:
    return _ADDED_SINCE.isdisjoint(stored)


def has_uncorrected_tiles(stored: dict[str, Any], identity: dict[str, Any]) -> bool:
    """Whether an interrupted run's tiles predate a correction that bears on this scene."""
    return has_recorded(stored) and identity.get(IS_CORRECTED, False)

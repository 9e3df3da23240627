"""A scene's `quality`: a few figures, and the reasons why its result may be wrong."""

from collections.abc import Mapping, Sequence
from typing import Any

from tiledfusion.errors import RunError

QUALITY = "quality"  # its key in an output's provenance
VERSION = 1

Quality = dict[str, Any]  # for JSON; docs/reference/records.md describes it

_FIGURES = ("valid_percent", "saturated_percent", "cloud_percent", "alignment")


class DoubtfulScene(RunError):
    """With --strict, the verdict is "check"."""

    def __init__(self, message: str, quality: Quality | None = None, date: str | None = None):
        super().__init__(message)
        self.quality, self.date = quality, date


def quality_of(reasons: Sequence[str], known: Mapping[str, Any]) -> Quality:
    """`known` has the bands and those of the figures that are known."""
    return {
        "version": VERSION,
        "verdict": "check" if reasons else "ok",
        "reasons": list(dict.fromkeys(reasons)),
        "bands": known.get("bands", []),
        **{name: known.get(name) for name in _FIGURES},
    }


def quality_in(provenance: Mapping[str, Any]) -> Quality | None:
    """None for an image of an earlier release, or of another program."""
    known = provenance.get(QUALITY)
    is_ours = isinstance(known, dict) and known.get("version") == VERSION and "reasons" in known
    return quality_of(provenance[QUALITY]["reasons"], provenance[QUALITY]) if is_ours else None


def verdict_lines(quality: Quality) -> list[str]:
    figures = [
        f"{quality[name]:.3g}% {name.removesuffix('_percent')}"
        for name in _FIGURES
        if name.endswith("_percent") and quality[name] is not None
    ]
    first = ", ".join([f"verdict: {quality['verdict']}", *figures])
    return [first, *(f"     {reason}" for reason in quality["reasons"])]

"""A measured alignment, as it is printed, recorded in an output and read back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from affine import Affine

from tiledfusion.mapping.alignment.correction import Correction

ALIGNMENT = "alignment"  # its key in an output's provenance
VERSION = 1


@dataclass(frozen=True, eq=False)
class MeasuredAlignment:
    record: dict[str, Any]  # for JSON; docs/reference/records.md describes it

    @property
    def correction(self) -> Correction:
        return Correction(Affine(*self.record["pixels"]))


def alignment_lines(record: Mapping[str, Any] | None) -> list[str]:
    if not record:
        return []
    east, north = (record["correction"][way] for way in ("east", "north"))
    how = "an offset" if record["model"] == "offset" else "an affine"
    points = "control points of" if record["by"] == "gcps" else "matches with"
    return [
        f"alignment: moved {abs(east):.2f} m {'west' if east < 0 else 'east'} and "
        f"{abs(north):.2f} m {'south' if north < 0 else 'north'}, by {how}",
        f"     from {record['points']} of {record['tried']} {points} {record['source']}, "
        f"with a residual of {record['residual']:.2f} m",
    ]

"""Each scene's table of control points in a batch."""

import os
from dataclasses import dataclass
from pathlib import Path

from tiledfusion.errors import InputError
from tiledfusion.jobs.settings import arguments

_SUFFIXES = (".csv", ".points", ".tsv", ".txt")


@dataclass(frozen=True)
class ControlTables:
    source: Path | str  # a folder of tables; or as text, the only scene's table

    @classmethod
    def of(cls, gcps: arguments.PathLike, scenes: int) -> "ControlTables":
        """One table on two views of a place would fit both, and misplace one."""
        if os.path.isdir(folder := arguments.path("gcps", gcps)):  # noqa: PTH112
            return cls(folder)
        if scenes > 1:
            raise InputError(
                "Control points are of one scene's pixels. Give --gcps a folder with a table for "
                "each scene, named as its output is: NAME.csv or NAME.points."
            )
        return cls(os.fspath(gcps))

    def of_scene(self, name: str) -> Path | str:
        if isinstance(self.source, str):
            return self.source
        tables = [self.source / f"{name}{suffix}" for suffix in _SUFFIXES]
        found = [table for table in tables if table.is_file()]
        if len(found) != 1:
            raise InputError(
                f"{self.source} has {len(found) or 'no'} tables of control points for this scene. "
                f"It needs one, such as {name}.csv or {name}.points."
            )
        return found[0]

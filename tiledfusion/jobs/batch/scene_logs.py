"""What a scene's run said, kept for the later batches that skip it.

Each scene has a file of its own, saved as soon as it is finished. So it outlasts a killed batch,
a batch of other scenes into the same folder, and another number of shards.
"""

import json
from dataclasses import asdict, dataclass
from typing import Any

from tiledfusion.caching import cached_property
from tiledfusion.files import digest, naming_failures
from tiledfusion.writers.workspace.store import Location, store_of

FORMAT_VERSION = 1
_FOLDER = "records"


@dataclass(frozen=True)
class SceneLog:
    """All else in a scene's record comes from its output."""

    seconds: float
    notices: list[str]

    @classmethod
    def of(cls, record: Any) -> "SceneLog | None":
        """None if it is damaged."""
        match record:
            case {"seconds": int() | float() as seconds, "notices": list() as notices}:
                return cls(seconds, list(map(str, notices)))
        return None


class SceneLogs:
    """Those of a batch's folder. Each is tied to its output by that one's provenance."""

    def __init__(self, folder: Location) -> None:
        self._folder, self._store = folder, store_of(folder)

    def _path(self, name: str) -> Location:
        return self._folder / _FOLDER / f"{name}.json"

    def _read(self, path: Location) -> dict[str, Any]:
        with naming_failures(path):
            content = self._store.read(path)
        try:
            record = json.loads(content)
        except ValueError:  # missing or damaged, which costs only the notices
            return {}
        return record if isinstance(record, dict) else {}

    @cached_property
    def _in_reports(self) -> dict[str, SceneLog | None]:
        """By the scenes' names. An earlier release left nothing else."""
        logs = {}
        for name in sorted(self._store.names_in(self._folder, "batch")):
            scenes = self._read(self._folder / name).get("scenes") if name.endswith(".json") else []
            for scene in scenes if isinstance(scenes, list) else []:
                match scene:
                    # That release's skipped scenes, which have no quality, had lost their notices.
                    case {"status": "done" | "resumed"} | {"status": "skipped", "quality": dict()}:
                        logs[str(scene.get("name"))] = SceneLog.of(scene)
        return logs

    def save(self, name: str, provenance: dict[str, Any], log: SceneLog) -> None:
        path = self._path(name)
        record = {"version": FORMAT_VERSION, "provenance": digest(provenance), **asdict(log)}
        with naming_failures(path):
            self._store.make_folder(path.parent)
            self._store.put(path, json.dumps(record, indent=2).encode())

    def of_skipped(self, name: str, provenance: dict[str, Any]) -> SceneLog | None:
        """Of the run that wrote the output with this provenance, if any is left."""
        if record := self._read(self._path(name)):
            return SceneLog.of(record) if record.get("provenance") == digest(provenance) else None
        if log := self._in_reports.get(name):
            self.save(name, provenance, log)
        return log

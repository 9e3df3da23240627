"""What became of each scene of a batch, as a table and as JSON."""

import json
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from tiledfusion import __version__
from tiledfusion.mapping.alignment.record import alignment_lines

FORMAT_VERSION = 1

Status = Literal["done", "resumed", "skipped", "failed", "to do", "to resume", "exists"]


@dataclass(frozen=True, kw_only=True)
class SceneOutcome:
    name: str
    status: Status
    inputs: tuple[str, ...]
    acquisition: int | None
    output: str
    seconds: float = 0
    error: str | None = None
    notices: list[str] = field(default_factory=list)
    alignment: dict[str, Any] | None = None
    quality: dict[str, Any] | None = None
    date: str | None = None  # of the acquisition
    preview: str | None = None  # this and the next are paths from the batch's folder
    close_up: str | None = None
    preview_error: str | None = None  # no notice, since those are kept when it is mended

    @property
    def reasons(self) -> list[str]:
        """To check its output. A failed scene has none, but an error."""
        return self.quality["reasons"] if self.quality and self.status != "failed" else []


@dataclass(frozen=True)
class Report:
    scenes: list[SceneOutcome]
    shard: tuple[int, int] | None

    @property
    def failures(self) -> list[SceneOutcome]:
        return [scene for scene in self.scenes if scene.status == "failed"]

    @property
    def to_check(self) -> list[SceneOutcome]:
        return [scene for scene in self.scenes if scene.reasons]

    @property
    def file_name(self) -> str:
        """Each shard has its own, since shards share the folder."""
        return "batch-{}-of-{}.json".format(*self.shard) if self.shard else "batch.json"

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": FORMAT_VERSION,
            "tiledfusion": __version__,
            "shard": self.shard,
            "scenes": [asdict(scene) for scene in self.scenes],
        }

    @property
    def json(self) -> str:
        return json.dumps(self.to_dict(), indent=2)

    @property
    def table(self) -> str:
        lines = [f"{'status':10}{'seconds':>8}  scene"]
        for scene in self.scenes:
            seconds = f"{scene.seconds:.1f}" if scene.seconds else "-"
            lines.append(f"{scene.status:10}{seconds:>8}  {scene.name}")
            lines += [f"{'':20}{line}" for line in alignment_lines(scene.alignment)]
            if scene.error:
                is_named = any(name in scene.error for name in scene.inputs)
                where = "" if is_named else f"{' '.join(scene.inputs)}: "
                lines.append(f"{'':20}{where}{scene.error}")
        counts = Counter(scene.status for scene in self.scenes)
        totals = ", ".join(f"{count} {status}" for status, count in counts.items())
        lines.append(f"{totals or 'No scene is in this shard'}.")
        if self.to_check:
            lines.append(f"{len(self.to_check)} to check:")
        for scene in self.to_check:
            lines += [f"  {scene.name}", *(f"    {reason}" for reason in scene.reasons)]
        table = "\n".join(lines)
        return table.encode(errors="backslashreplace").decode()  # a name may not be UTF-8

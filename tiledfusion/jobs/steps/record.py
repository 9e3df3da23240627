"""What a run did, for a batch's report and for other programs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, ParamSpec

from tiledfusion import __version__
from tiledfusion.errors import copying_notices
from tiledfusion.jobs.steps.verdict import Quality
from tiledfusion.writers.workspace.store import Location

FORMAT_VERSION = 1

Arguments = ParamSpec("Arguments")


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    output: Location
    is_written: bool  # False if the output was complete already
    seconds: float
    date: str | None  # of the acquisition, in ISO 8601
    quality: Quality
    alignment: dict[str, Any] | None
    provenance: dict[str, Any]  # the output's record of how it was made
    pictures: dict[str, str] = field(default_factory=dict)  # a batch's, by their keys in its report
    notices: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": FORMAT_VERSION,
            "tiledfusion": __version__,
            "output": str(self.output),
            "written": self.is_written,
            "seconds": self.seconds,
            "date": self.date,
            "notices": self.notices,
            "quality": self.quality,
            "alignment": self.alignment,
            "provenance": self.provenance,
        }


def recording_notices(job: Callable[Arguments, RunRecord]) -> Callable[Arguments, RunRecord]:
    """Puts a job's notices in its record. They begin before its run does, with the options."""

    @wraps(job)
    def recorded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> RunRecord:
        with copying_notices() as notices:
            return replace(job(*arguments, **keywords), notices=notices)

    return recorded

"""Writes a batch's contact sheet, from the reports of all the shards in its folder."""

import json
import re
from dataclasses import dataclass
from functools import partial

from tiledfusion.errors import RunError, notify
from tiledfusion.files import first_cause
from tiledfusion.jobs.batch import sheet_page
from tiledfusion.jobs.batch.report import FORMAT_VERSION
from tiledfusion.jobs.batch.sheet_page import SceneCard
from tiledfusion.storage.overlapping import in_order
from tiledfusion.writers.workspace.store import Location, Store, store_of

FILE_NAME = "index.html"
_REPORT_NAME = re.compile(r"batch(?:-([0-9]+)-of-([0-9]+))?\.json")


@dataclass(frozen=True)
class _StoredReport:
    name: str
    shard: tuple[int, int] | None
    content: bytes
    read_failure: str = ""

    @property
    def shard_count(self) -> int | None:
        return self.shard[1] if self.shard else None

    def cards(self, is_earlier: bool) -> list[SceneCard]:
        """Raises a ValueError that says why it cannot be used."""
        if self.read_failure:
            raise ValueError(f"it cannot be read: {self.read_failure}")
        try:
            record = json.loads(self.content)
            if record["version"] <= FORMAT_VERSION:
                origin = self.name if is_earlier else None
                return [SceneCard.of(scene, origin) for scene in record["scenes"]]
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise ValueError("it is damaged. Run its batch again, or delete it") from error
        raise ValueError("a later tiledfusion wrote it")


def _read(store: Store, folder: Location, name: re.Match[str]) -> _StoredReport:
    shard = (int(name[1]), int(name[2])) if name[1] else None
    try:
        return _StoredReport(name[0], shard, store.read(folder / name[0]))
    except OSError as error:
        return _StoredReport(name[0], shard, b"", first_cause(error))


def _stored_reports(store: Store, folder: Location) -> list[_StoredReport]:
    names = filter(None, map(_REPORT_NAME.fullmatch, sorted(store.names_in(folder, "batch"))))
    return list(in_order(partial(_read, store, folder), names, store.reads_at_once))


def _merged(
    reports: list[_StoredReport], shard_count: int | None
) -> tuple[list[SceneCard], list[str]]:
    """Each scene once, and what was left out. Reports of another shard count only fill gaps."""
    cards, problems = dict[str, SceneCard](), []
    for report in sorted(reports, key=lambda report: report.shard_count != shard_count):
        try:
            for card in report.cards(is_earlier=report.shard_count != shard_count):
                cards.setdefault(card.name, card)
        except ValueError as error:
            problems.append(f"{report.name}: {error}.")
    return list(cards.values()), problems


def _missing_shards(reports: list[_StoredReport], shard_count: int | None) -> list[int]:
    present = {report.shard for report in reports}
    numbers = range(1, (shard_count or 0) + 1)
    return [number for number in numbers if (number, shard_count) not in present]


def _write(store: Store, folder: Location, shard_count: int | None) -> list[str]:
    """Returns the problems with the reports.

    Shards take no lock. Each looks at the reports again after writing, and starts over if they
    changed. So whichever writes last has seen them all.
    """
    reports = _stored_reports(store, folder)
    while True:
        cards, problems = _merged(reports, shard_count)
        page = sheet_page.as_html(cards, problems, _missing_shards(reports, shard_count))
        store.put(folder / FILE_NAME, page.encode(errors="backslashreplace"), synced=True)
        shown, reports = reports, _stored_reports(store, folder)
        if [(r.name, r.content) for r in reports] == [(r.name, r.content) for r in shown]:
            return problems


def write_sheet(folder: Location, shard: tuple[int, int] | None) -> None:
    """Call it once this shard's report is stored. The scenes are safe, so a failure is a notice."""
    store, path = store_of(folder), folder / FILE_NAME
    try:
        if (existing := store.read(path)) and sheet_page.SIGNATURE.encode() not in existing:
            notify(f"No contact sheet was written: {path} is another page. Move it, and run again.")
            return
        problems = _write(store, folder, shard[1] if shard else None)
    except (OSError, RunError) as error:
        notify(f"No contact sheet was written to {path}: {first_cause(error)}.")
        return
    for problem in problems:
        notify(f"The contact sheet lacks the scenes of {problem}")

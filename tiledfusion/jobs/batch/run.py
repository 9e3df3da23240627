"""`batch`: many scenes into one folder, each as `fuse --resume` would write it."""

import os
import time
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from tiledfusion.catalogue.collection import check_collection_is_free, update_collection
from tiledfusion.engine import cluster
from tiledfusion.engine.progress import Watcher
from tiledfusion.engine.scenes import run_scenes
from tiledfusion.errors import ChangedRun, InputError, describe_failure, notices_to, notify
from tiledfusion.files import naming_failures
from tiledfusion.fusion.pansharpen import DEFAULT_METHOD
from tiledfusion.jobs.batch.control_tables import ControlTables
from tiledfusion.jobs.batch.progress import BatchProgress
from tiledfusion.jobs.batch.report import Report, SceneOutcome, Status
from tiledfusion.jobs.batch.scene_list import ListedScene, find_scenes, shard_of
from tiledfusion.jobs.batch.scene_logs import SceneLog, SceneLogs
from tiledfusion.jobs.batch.sheet import write_sheet
from tiledfusion.jobs.fusion_run import FusionRun
from tiledfusion.jobs.request import Request
from tiledfusion.jobs.settings import arguments
from tiledfusion.jobs.settings.arguments import PathLike
from tiledfusion.jobs.settings.options import Options
from tiledfusion.jobs.steps import scheduling
from tiledfusion.jobs.steps.describing import BatchMember
from tiledfusion.jobs.steps.record import RunRecord
from tiledfusion.jobs.steps.run import Output
from tiledfusion.jobs.steps.verdict import (
    DoubtfulScene,
)
from tiledfusion.mapping.alignment.measuring import Control, check_is_one
from tiledfusion.methods import find_method
from tiledfusion.picture.limits import in_units
from tiledfusion.storage.address import Address, is_address
from tiledfusion.writers.bucket_output import check_access
from tiledfusion.writers.destination import target_of
from tiledfusion.writers.format_choice import Format
from tiledfusion.writers.workspace import workspace
from tiledfusion.writers.workspace.store import Location, location_of, store_of


@dataclass(frozen=True)
class _BatchRun:
    """What all the scenes share."""

    options: Options  # its `save_calibration` is a folder
    folder: Location
    format: Format
    tables: ControlTables | None
    logs: SceneLogs

    def _path(self, entry: ListedScene) -> Location:
        return self.folder / f"{entry.name}{self.format.suffix}"

    def _output(self, entry: ListedScene) -> Output:
        path = target_of(self._path(entry))
        overwrite = self.options.overwrite
        resume = self.options.resume or not overwrite
        member = BatchMember(self.folder, entry.name)
        return Output(
            path=path, format=self.format, overwrite=overwrite, resume=resume, member=member
        )

    def _outcome(self, entry: ListedScene, status: Status, **details: Any) -> SceneOutcome:
        path = self._path(entry)
        return SceneOutcome(
            name=entry.name,
            status=status,
            inputs=entry.shown_inputs,
            acquisition=entry.acquisition,
            output=str(path if status == "failed" else target_of(path)),
            **details,
        )

    def _status_before(self, entry: ListedScene) -> Status:
        """Judged by the names in the folder alone."""
        for name in entry.inputs:
            _check_is_unicode(name)
        if entry.problem:
            raise InputError(entry.problem)
        output = self._output(entry)
        if output.may_be_finished:
            return "exists"
        return "to resume" if output.resume and workspace.was_interrupted(output.path) else "to do"

    def planned(self, entry: ListedScene) -> SceneOutcome:
        """What a run would do."""
        try:
            return self._outcome(entry, self._status_before(entry))
        except (InputError, OSError) as failure:
            return self._outcome(entry, "failed", error=describe_failure(failure))

    def _write(self, entry: ListedScene, on_tile: Watcher) -> tuple[Status, RunRecord]:
        was_interrupted = self._status_before(entry) == "to resume"
        calibrations = self.options.save_calibration
        options = replace(
            self.options,
            acquisition=entry.choice,
            save_calibration=calibrations and calibrations / f"{entry.name}.json",
            scheduler=None,  # the batch is connected already
            quiet=True,
        )
        if self.tables:
            table = self.tables.of_scene(entry.name)
            options = replace(options, control=Control.of(table, None))
        request = Request.of(entry.inputs, options)
        output = self._output(entry)
        try:
            record = FusionRun(request, options, output).write(on_tile)
        except ChangedRun:  # as when a damaged input has been mended
            notify("The inputs or options changed since the interruption, so it starts again.")
            return "done", FusionRun(request, options, replace(output, resume=False)).write(on_tile)
        if not record.is_written:
            return "skipped", record
        return "resumed" if was_interrupted else "done", record

    def fused(self, entry: ListedScene, progress: BatchProgress) -> SceneOutcome:
        """Any failure is this scene's alone, and becomes part of its outcome."""
        progress.start(entry.name)
        notices, started = list[str](), time.monotonic()
        details: dict[str, Any] = {}
        try:
            with notices_to(lambda message, _: notices.append(message)):
                status, record = self._write(entry, partial(progress.advance, entry.name))
            log = SceneLog(round(time.monotonic() - started, 2), notices)
            if record.is_written:
                self.logs.save(entry.name, record.provenance, log)
            else:
                log = self.logs.of_skipped(entry.name, record.provenance) or SceneLog(0, [])
            details = {
                "alignment": record.alignment,
                "quality": record.quality,
                "date": record.date,
                **record.pictures,
            }
        except Exception as failure:
            if isinstance(failure, DoubtfulScene):
                details = {"quality": failure.quality, "date": failure.date}
            status, details["error"] = "failed", describe_failure(failure)
            log = SceneLog(round(time.monotonic() - started, 2), notices)
        outcome = self._outcome(entry, status, **asdict(log), **details)
        progress.end(outcome)
        return outcome


def _check_is_unicode(name: str) -> None:
    """GDAL opens no other name. Python holds the bytes of an old code page as surrogates."""
    if name != name.encode(errors="replace").decode():
        shown = os.fsencode(name).decode(errors="backslashreplace")
        raise InputError(f"{shown} cannot be understood: its name is not UTF-8. Rename it.")


def _checked_shard(shard: tuple[int, int] | None) -> tuple[int, int] | None:
    if shard and not 1 <= shard[0] <= shard[1]:
        raise InputError(
            "--shard K/N needs a K from 1 to N, not {}/{}. Number a job array from 1.".format(
                *shard
            )
        )
    return shard


def _check_shared_options(options: Options) -> None:
    """A mistake here would fail every scene."""
    find_method(options.method or DEFAULT_METHOD, options.param or {}, None)
    _ = Request.of((), options).saved_calibration
    if options.limits:
        in_units(options.limits, "counts")
    dems = options.dem if isinstance(options.dem, tuple) else (options.dem,)
    for name in (*dems, options.geoid):
        if not isinstance(name, str) or ":" in name or name.startswith("/vsi"):
            continue  # it is no plain path
        is_word = name is options.geoid and not Path(name).suffix  # such as egm96
        if not is_word and not Path(name).expanduser().exists():
            raise InputError(f"{name} does not exist.")


def _folder_at(name: PathLike) -> Location:
    """Unlike a file, it may be a bucket's root."""
    is_bucket = isinstance(name, str) and is_address(name)
    if is_bucket and not Address.parse(str(name)).key:
        return location_of(f"{str(name).rstrip('/')}/scene").parent
    return arguments.location("output", name)


def _make_folder(folder: Location) -> None:
    if not isinstance(folder, Path):
        check_access(folder / "batch")  # a prefix needs no making
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from error


def _run(job: _BatchRun, entries: list[ListedScene]) -> list[SceneOutcome]:
    options, by_name = job.options, {}
    with scheduling.running_on(options):
        if client := cluster.active_client():
            cluster.check(client)
        progress = BatchProgress(len(entries), not options.quiet)
        with progress.bar:
            for outcome in run_scenes([partial(job.fused, entry, progress) for entry in entries]):
                by_name[outcome.name] = outcome
                for notice in outcome.notices if outcome.status != "skipped" else ():
                    notify(f"{outcome.name}: {notice}")
                if outcome.preview_error:
                    notify(
                        f"{outcome.name} is complete, but its previews could not be made: "
                        f"{outcome.preview_error}"
                    )
                if outcome.error:
                    notify(f"{outcome.name} failed, and the others go on: {outcome.error}")
    return [by_name[entry.name] for entry in entries]


def batch(
    *inputs: PathLike,
    output: PathLike,
    shard: tuple[int, int] | None = None,
    dry_run: bool = False,
    **keywords: Any,
) -> Report:
    """Fuse every scene in `inputs` into the folder `output`. Other keywords are as for `fuse`."""
    gcps = keywords.pop("gcps", None)  # each scene has its own
    check_is_one(gcps, keywords.get("align_to"))
    options = Options.of(**keywords)
    folder, shard = _folder_at(output), _checked_shard(shard)
    file_format = Format.of(folder / "scene", options.format, options.compress, options.co)
    _check_shared_options(options)

    entries = find_scenes([os.fspath(name) for name in inputs], options.acquisition, str(folder))
    tables = None if gcps is None else ControlTables.of(gcps, len(entries))
    job = _BatchRun(options, folder, file_format, tables, SceneLogs(folder))
    entries = shard_of(entries, *shard) if shard else entries
    if dry_run:
        return Report([job.planned(entry) for entry in entries], shard)
    for needed in filter(None, (folder, options.save_calibration)):
        _make_folder(needed)
    if options.stac:
        check_collection_is_free(folder)
    report = Report(_run(job, entries), shard)
    with naming_failures(folder):
        store_of(folder).put(folder / report.file_name, report.json.encode(), synced=True)
    write_sheet(folder, shard)
    update_collection(folder, is_wanted=options.stac)
    return report

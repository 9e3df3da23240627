"""The steps behind `fuse` and `info`, cheapest checks first."""

import json
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from tiledfusion.caching import cached_property
from tiledfusion.calibration.companions import Selection
from tiledfusion.calibration.record import Calibration
from tiledfusion.engine import cluster, errands
from tiledfusion.engine.progress import Watcher, watching_next_bar
from tiledfusion.errors import InputError, notify
from tiledfusion.files import digest
from tiledfusion.fusion import pansharpen as fusion
from tiledfusion.fusion.memory import OutputLoad, Plan, choose_plan
from tiledfusion.fusion.task import Job
from tiledfusion.graphs import computing
from tiledfusion.jobs import first_release, overview, scheduling
from tiledfusion.jobs.finishing import Finishing
from tiledfusion.jobs.options import Options
from tiledfusion.jobs.request import Request
from tiledfusion.mapping.ortho.load import load_of
from tiledfusion.methods import find_method
from tiledfusion.picture.stretch import scene_curve
from tiledfusion.picture.tone_curve import Curve
from tiledfusion.readers.rasters import kept_chunks
from tiledfusion.scene.bands import bands_of
from tiledfusion.scene.data_types import WORKING
from tiledfusion.scene.fit import check_fit
from tiledfusion.scene.raster import Raster
from tiledfusion.writers.destination import (
    check_calibration_destination,
    check_destination,
    is_same,
    is_taken,
    target_of,
)
from tiledfusion.writers.finished import finished_provenance
from tiledfusion.writers.format_choice import Format
from tiledfusion.writers.run import write_raster
from tiledfusion.writers.workspace import revisions, workspace
from tiledfusion.writers.workspace.identity import (
    CURVE_KEY,
    FIRST_INPUTS,
    IS_CORRECTED,
    OPTIONAL_STEPS,
)
from tiledfusion.writers.workspace.image import Description, Parts
from tiledfusion.writers.workspace.store import Location, as_returned


@dataclass(frozen=True, kw_only=True)
class Output:
    path: Location
    format: Format
    overwrite: bool
    resume: bool

    @property
    def may_be_finished(self) -> bool:
        """If so it is either found complete or refused, and nothing is written."""
        return self.resume and not self.overwrite and is_taken(self.path)

    def earlier_method(self) -> str | None:
        """The method of the run that is to be resumed, if there is one."""
        if self.may_be_finished:
            return finished_provenance(self.path).get("method")
        if self.resume:
            return revisions.method_of(workspace.recorded_provenance(self.path))
        return None


def _parts_of(raster: Raster, file_format: Format) -> Parts:
    block, _ = file_format.sink_for(Description.of(raster, None))
    return Parts.fitting(raster.data, block)


class FusionRun:
    """One scene's fusion. Each step is taken when it is first needed."""

    def __init__(self, request: Request, options: Options, output: Output | None = None):
        self._request, self._options, self._output = request, options, output
        self._scene = request.scene
        self._method = find_method(self._method_name(), options.param or {}, len(self._scene.names))
        self._finishing = Finishing(options, self._scene, request.region)
        self._region = self._finishing.region
        self._files = [*request.files, *self._finishing.files]
        self._resumed_calibration: Calibration | None = None
        self._resumed_curve: Curve | None = None
        self._resumed_tile: int | None = None
        if options.save_calibration:
            inputs = [name for name in self._files if name != str(request.calibration_file)]
            target = target_of(options.save_calibration)
            check_calibration_destination(target, inputs)
            if output and is_same(target, output.path):
                raise InputError("--save-calibration and the output need different names.")

    def _method_name(self) -> str:
        if self._options.method is not None:
            return self._options.method
        earlier = self._output.earlier_method() if self._output else None
        is_interrupted = self._output and not self._output.may_be_finished
        if is_interrupted and earlier not in (None, fusion.DEFAULT_METHOD):
            notify(
                f"The interrupted run began with the method {earlier}, and continues with it. "
                f"A new run would use {fusion.DEFAULT_METHOD}."
            )
        return earlier or fusion.DEFAULT_METHOD

    def _calibrate(self) -> Calibration:
        request, progress = self._request, not self._options.quiet
        if request.known.local or request.calibration:  # work for all the workers, or for none
            return request.calibrate(progress)
        return errands.on_one_worker(request.calibrate, progress)

    def _finished_calibration(self, path: Location) -> Calibration | None:
        """Spares measuring a scene only to find that its output is complete."""
        record = finished_provenance(path)
        if self._options.save_calibration or "calibration" not in record:
            return None
        calibration = Calibration.from_json(json.dumps(record))
        has_these_bands = [band.name for band in calibration.bands] == self._scene.names
        is_of_scene = has_these_bands and calibration.shape == self._scene.pan.grid.shape
        return calibration if is_of_scene else None

    @cached_property
    def _selection(self) -> Selection:
        request, options = self._request, self._options
        calibration = self._resumed_calibration or self._calibrate()
        selection = request.selection(self._method, calibration)
        if options.save_calibration:
            selection.fused_calibration.save(as_returned(target_of(options.save_calibration)))
        return selection

    @cached_property
    def _curve(self) -> Curve | None:
        """A picture's. None also if the output exists, since then no tile is made."""
        if not self._options.stretch or (self._output and self._output.may_be_finished):
            return None
        return self._options.limits or self._resumed_curve or scene_curve(self._scene)

    @cached_property
    def _plan(self) -> Plan:
        options, scene = self._options, self._selection.scene
        job = Job(self._method, self._selection.calibration, self._finishing.fused_as or WORKING)
        if cluster.active_client():
            thread_counts = range(1, 2)  # there the limit is for each thread
        else:
            thread_counts = range(options.workers or 1, computing.tasks_at_once() + 1)
        if options.memory_limit:
            kept_chunks.release()  # the plan leaves no room for them
        tiling = partial(fusion.plan_tiles, scene, job, halo=options.halo)
        tile, limit = options.tile, options.memory_limit
        map_load = load_of(self._finishing.map) if self._finishing.map else None
        if limit and self._output and self._output.may_be_finished:
            tile, limit = tile or finished_provenance(self._output.path).get("tile"), None
        elif limit:  # an earlier release may have chosen another tile, which must be kept
            tile = tile or self._resumed_tile
        loads = self._output_load(), map_load
        return choose_plan(scene, job, tiling, tile, thread_counts, limit, self._region, *loads)

    @cached_property
    def _image(self) -> Description:
        """The output before the calibration. The MS's bands stand in for the fused ones."""
        finishing = self._finishing
        return Description(finishing.grid, bands_of(self._scene.ms.array), finishing.storage, {})

    def _output_load(self) -> OutputLoad:
        output, itemsize = self._output, self._image.storage.dtype.itemsize
        if output is None:
            return OutputLoad(itemsize)
        file_format = output.format
        is_lossy = file_format.compress in ("jpeg", "webp")
        decodes = file_format.name == "cog" and (is_lossy or not isinstance(output.path, Path))
        block, _ = file_format.sink_for(self._image)
        return OutputLoad(itemsize, block, decodes, file_format.memory_at_end(self._image))

    def _identity(self) -> dict[str, Any]:
        """What the pixels depend on. Stored runs are known by it, so its form must not change."""
        request = self._request
        saved, finishing = request.saved_calibration, self._finishing.record
        return {
            **{OPTIONAL_STEPS[step]: record for step, record in finishing.items()},
            "inputs": [request.whole.pan.data.name, request.whole.ms.data.name],
            "bands": request.positions,
            "window": request.window,
            "method": self._method.name,
            "parameters": self._method.parameters,
            "shift or sigma": [request.shift, request.sigma, request.affine],
            "calibration": saved and digest(saved.to_dict()),
            FIRST_INPUTS: first_release.input_names(request.whole),
            IS_CORRECTED: first_release.is_corrected(request.whole, self._method),
        }

    def _as_when_finished(self, identity: dict[str, Any], path: Location) -> dict[str, Any]:
        """With the parameters and halo that the method had in the release that wrote `path`."""
        record = finished_provenance(path)
        if not {"parameters", "halo"} <= record.keys():
            return identity
        parameters = dict(record["parameters"])
        for name, value in self._method.parameters.items():
            if name in parameters or name in (self._options.param or {}):
                parameters[name] = value
        tile, halo = identity["tiles"]
        if self._options.halo is None:
            halo = record["halo"]
        return {**identity, "parameters": parameters, "tiles": [tile, halo]}

    def _check_cluster(self) -> None:
        if client := cluster.active_client():
            scene = self._request.whole
            files = [*scene.pan.files, *scene.ms.files, *self._finishing.files_of_tasks]
            cluster.check(client, [name for name in files if Path(name).exists()])

    def _check_storable(self, file_format: Format) -> None:
        """Before the calibration. The MS's values stand in for the fused ones."""
        storage = self._image.storage
        file_format.sink_for(self._image)
        may_clip = self._options.dtype is not None or file_format.bits
        if may_clip and self._options.keeps_counts:
            check_fit(self._ms_under_window(), storage.dtype, file_format.bits)

    def _ms_under_window(self) -> Raster:
        covered = self._region.overlap(self._scene.layout.covered)
        return self._scene.window(covered, 0).ms if all(covered) else self._scene.ms

    def _report(self, text: str) -> None:
        if not self._options.quiet:
            print(text, file=sys.stderr)

    def _fused(self) -> Raster:
        fused = fusion.fuse_scene(
            self._selection.scene,
            self._method,
            self._selection.calibration,
            self._plan.tiles.tile,
            self._options.halo,
            self._finishing.fused_as,
            self._selection.outputs,
            self._region,
        )
        return Raster.of(self._finishing.applied_to(fused, self._curve), "result")

    def write(self, on_tile: Watcher | None = None) -> bool:
        """Returns False if the output was complete already. `on_tile` gets the share written."""
        options, output, started = self._options, self._output, time.monotonic()
        assert output is not None
        check_destination(output.path, self._files, output.overwrite or output.resume)
        identity = self._identity()
        if output.resume and (provenance := workspace.resumable_provenance(output.path, identity)):
            # Measured on another kind of CPU, it could differ in its last digit.
            self._resumed_calibration = Calibration.from_json(provenance)
            self._resumed_tile = json.loads(provenance).get("tile")
            if record := json.loads(provenance).get(CURVE_KEY):
                self._resumed_curve = Curve.from_record(record, str(output.path))
        elif output.may_be_finished:
            self._resumed_calibration = self._finished_calibration(output.path)

        with scheduling.running_on(options):
            self._check_cluster()
            self._check_storable(output.format)
            identity["tiles"] = [self._plan.tiles.tile, self._plan.tiles.halo]
            if output.may_be_finished:
                identity = self._as_when_finished(identity, output.path)
            fused = self._fused()
            if not output.may_be_finished:  # then nothing is written
                self._finishing.notice_if_off_map()
            self._report(self.overview(_parts_of(fused, output.format)).text)
            with computing.using(threads=self._plan.workers), watching_next_bar(on_tile):
                is_written = write_raster(
                    fused,
                    output.path,
                    output.format,
                    None,
                    identity,
                    overwrite=output.overwrite,
                    resume=output.resume,
                    progress=not options.quiet,
                )
        if is_written:
            self._report(f"Wrote {output.path} in {time.monotonic() - started:.1f} s.")
        return is_written

    def overview(self, parts: Parts | None = None) -> overview.RunSummary:
        calibration = self._selection.fused_calibration
        facts = overview.facts(self._scene, calibration, self._method, self._plan, self._finishing)
        if self._curve:
            facts["output"][CURVE_KEY] = self._curve.record
        on_cluster = cluster.active_client() is not None
        return overview.RunSummary(facts, overview.summary(facts, calibration, on_cluster, parts))

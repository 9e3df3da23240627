"""The steps behind `fuse` and `info`."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from tiledfusion import mapping
from tiledfusion.caching import cached_property
from tiledfusion.calibration.companions import Selection
from tiledfusion.calibration.findings import Findings
from tiledfusion.calibration.record import Calibration
from tiledfusion.engine import cluster, errands
from tiledfusion.errors import InputError, notices_to, notify
from tiledfusion.files import digest
from tiledfusion.fusion import pansharpen as fusion
from tiledfusion.fusion.memory import OutputLoad, Plan, choose_plan
from tiledfusion.fusion.task import Job
from tiledfusion.graphs import computing
from tiledfusion.jobs import first_release, overview
from tiledfusion.jobs.request import Request
from tiledfusion.jobs.settings.options import Options
from tiledfusion.jobs.steps.run import Output, Run
from tiledfusion.jobs.steps.verdict import (
    Quality,
    quality_of,
)
from tiledfusion.methods import find_method
from tiledfusion.readers.rasters import kept_chunks
from tiledfusion.readers.rasters.reading_ahead import reading_ahead
from tiledfusion.scene.data_types import WORKING
from tiledfusion.scene.raster import Raster
from tiledfusion.writers.destination import (
    check_calibration_destination,
    is_same,
    target_of,
)
from tiledfusion.writers.finished import finished_provenance
from tiledfusion.writers.workspace.identity import (
    CURVE_KEY,
    FIRST_INPUTS,
    IS_CORRECTED,
    Identity,
)
from tiledfusion.writers.workspace.image import Parts
from tiledfusion.writers.workspace.store import Location, as_returned


class FusionRun(Run):
    """One scene's fusion."""

    def __init__(self, request: Request, options: Options, output: Output | None = None):
        self._request, self._options, self._output = request, options, output
        self._scene = request.scene
        self._method = find_method(self._method_name(), options.param or {}, len(self._scene.names))
        super().__init__(options, self._scene, request.region, request.files, output)
        self._resumed_calibration: Calibration | None = None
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
        earlier = self._output.earlier_provenance().get("method") if self._output else None
        is_interrupted = self._output and not self._output.may_be_finished
        if is_interrupted and earlier not in (None, fusion.DEFAULT_METHOD):
            notify(
                f"The interrupted run began with the method {earlier}, and continues with it. "
                f"A new run would use {fusion.DEFAULT_METHOD}."
            )
        return earlier or fusion.DEFAULT_METHOD

    def _calibrate(self) -> tuple[Calibration, Findings]:
        request, progress = self._request, not self._options.quiet
        if request.known.local or request.calibration:  # work for all the workers, or little
            return request.examine(progress)
        with reading_ahead(self._scene.pan.data) if self._may_read_ahead else nullcontext():
            return errands.on_one_worker(request.examine, progress)

    @property
    def _may_read_ahead(self) -> bool:
        """Whether this process will fuse all of the pan, and has a thread and memory to spare."""
        output = self._output
        if not output or output.resume or self._options.memory_limit or cluster.active_client():
            return False
        return computing.tasks_at_once() > 1 and self._region.shape == self._scene.pan.grid.shape

    @cached_property
    def _examined(self) -> tuple[Calibration, Findings]:
        return self._calibrate()

    def _source_quality(self) -> Quality:
        calibration = self._selection.fused_calibration
        # Only an earlier release's run is not examined by now, and it has had its notices.
        with notices_to(lambda *_: None):
            _, findings = self._examined
        bands = [
            {"name": band.name, "fit": fit, "shift": list(band.shift)}
            for band, fit in zip(calibration.bands, findings.fits, strict=True)
        ]
        figures = {
            "bands": bands,
            "valid_percent": findings.valid_percent,
            "saturated_percent": findings.saturated_percent,
        }
        return quality_of(findings.doubts, figures)

    def _finished_calibration(self, record: dict[str, Any]) -> Calibration | None:
        """Spares measuring a scene only to find that its output is complete."""
        if self._options.save_calibration or "calibration" not in record:
            return None
        calibration = Calibration.from_dict(record)
        has_these_bands = [band.name for band in calibration.bands] == self._scene.names
        is_of_scene = has_these_bands and calibration.shape == self._scene.pan.grid.shape
        return calibration if is_of_scene else None

    @cached_property
    def _selection(self) -> Selection:
        request, options = self._request, self._options
        calibration = self._resumed_calibration or self._examined[0]
        selection = request.selection(self._method, calibration)
        if options.save_calibration:
            selection.fused_calibration.save(as_returned(target_of(options.save_calibration)))
        return selection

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
        map_load = mapping.load_of(self._finishing.map) if self._finishing.map else None
        if limit and self._output and self._output.may_be_finished:
            tile, limit = tile or finished_provenance(self._output.path).get("tile"), None
        elif limit:  # an earlier release may have chosen another tile, which must be kept
            tile = tile or self._resumed_tile
        loads = self._output_load(), map_load
        return choose_plan(scene, job, tiling, tile, thread_counts, limit, self._region, *loads)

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
        request = self._request
        saved = request.saved_calibration
        return {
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

    def _values_in_region(self) -> Raster:
        covered = self._region.overlap(self._scene.layout.covered)
        return self._scene.window(covered, 0).ms if all(covered) else self._scene.ms

    def _unfinished(self) -> xr.DataArray:
        return fusion.fuse_scene(
            self._selection.scene,
            self._method,
            self._selection.calibration,
            self._plan.tiles.tile,
            self._options.halo,
            self._finishing.fused_as,
            self._selection.outputs,
            self._region,
        )

    def _take_up(self, output: Output, earlier: dict[str, Any]) -> None:
        super()._take_up(output, earlier)
        if output.may_be_finished:
            self._resumed_calibration = self._finished_calibration(earlier)
        elif earlier:
            self._resumed_calibration = Calibration.from_dict(earlier)
            self._resumed_tile = earlier.get("tile")

    def _with_plan(self, identity: Identity, output: Output) -> Identity:
        identity = identity | {"tiles": [self._plan.tiles.tile, self._plan.tiles.halo]}
        return self._as_when_finished(identity, output.path) if output.may_be_finished else identity

    @property
    def _threads(self) -> int:
        return self._plan.workers

    def _task(self) -> str:
        where = overview.place_of_work(self._plan.workers, cluster.active_client() is not None)
        return f"Fusing with {self._method.name} on {where}"

    def _summary(self, parts: Parts) -> str:
        return self.overview(parts).text

    def overview(self, parts: Parts | None = None) -> overview.RunSummary:
        calibration = self._selection.fused_calibration
        facts = overview.facts(self._scene, calibration, self._method, self._plan, self._finishing)
        if self._curve:
            facts["output"][CURVE_KEY] = self._curve.record
        on_cluster = cluster.active_client() is not None
        return overview.RunSummary(facts, overview.summary(facts, calibration, on_cluster, parts))

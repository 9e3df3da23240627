"""What `fuse`, `convert` and `mosaic` share: from an unfinished image to a published output."""

import json
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from tiledfusion import console
from tiledfusion.caching import cached_property
from tiledfusion.catalogue.collection import is_member, update_collection
from tiledfusion.catalogue.item import Lineage
from tiledfusion.engine import cluster
from tiledfusion.engine.progress import Watcher, watching_next_bar
from tiledfusion.geometry.window import Window
from tiledfusion.graphs import computing
from tiledfusion.jobs import overview
from tiledfusion.jobs.settings import arguments
from tiledfusion.jobs.settings.options import Options
from tiledfusion.jobs.steps import scheduling
from tiledfusion.jobs.steps.aligning import alignment_for
from tiledfusion.jobs.steps.describing import BatchMember, Describing, check_describable
from tiledfusion.jobs.steps.finishing import Finishing
from tiledfusion.jobs.steps.record import RunRecord
from tiledfusion.jobs.steps.unfinished import Unfinished
from tiledfusion.jobs.steps.verdict import (
    QUALITY,
    DoubtfulScene,
    Quality,
    quality_in,
    quality_of,
    verdict_lines,
)
from tiledfusion.mapping.alignment.record import ALIGNMENT
from tiledfusion.picture.stretch import surveyed_curve
from tiledfusion.picture.tone_curve import Curve
from tiledfusion.scene.fit import check_fit
from tiledfusion.scene.labelling.bands import bands_of
from tiledfusion.scene.origin import PRODUCTS, products_behind, time_taken
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import CLOUD_PERCENT, PROVENANCE, Raster, provenance_in
from tiledfusion.writers.destination import (
    check_destination,
    check_is_no_folder_name,
    clear_beside_link,
    is_taken,
    target_of,
)
from tiledfusion.writers.finished import finished_provenance, is_cut_short
from tiledfusion.writers.format_choice import Format
from tiledfusion.writers.run import write_raster
from tiledfusion.writers.workspace import workspace
from tiledfusion.writers.workspace.identity import CURVE_KEY, OPTIONAL_STEPS, Identity
from tiledfusion.writers.workspace.image import Description, Parts
from tiledfusion.writers.workspace.store import Location


@dataclass(frozen=True, kw_only=True)
class Output:
    path: Location
    format: Format
    overwrite: bool
    resume: bool
    link: Location | None = None  # the name that was given, which may be a link to `path`
    member: BatchMember | None = None

    @classmethod
    def of(cls, output: arguments.PathLike, options: Options) -> "Output":
        path = arguments.location("output", output)
        target = target_of(path)
        file_format = Format.of(path, options.format, options.compress, options.co)
        check_is_no_folder_name(output, file_format.name)
        return cls(
            path=target,
            format=file_format,
            overwrite=options.overwrite,
            resume=options.resume,
            link=path,
        )

    @property
    def may_be_finished(self) -> bool:
        """If so it is either found complete or refused, and nothing is written."""
        return self.resume and not self.overwrite and is_taken(self.path)

    @cached_property
    def replaces_a_member(self) -> bool:
        """Whether a lone run takes the place of an output in a batch's STAC collection."""
        return not self.member and (self.overwrite or self.resume) and is_member(self.path)

    @property
    def is_in_collection(self) -> bool:
        if self.member:  # the item of an output that the batch's folder links to lies elsewhere
            return self.member.folder == self.path.parent
        return self.replaces_a_member

    @contextmanager
    def keeping_collection_true(self) -> Iterator[None]:
        """A batch updates its collection itself, once for all its scenes."""
        is_listed = self.replaces_a_member  # asked before the earlier item is removed
        try:
            yield
        finally:
            if is_listed:
                update_collection(self.path.parent, is_wanted=False)

    def earlier_provenance(self) -> dict[str, Any]:
        """Of the run that is to be resumed or is complete, even if it had other options."""
        if self.may_be_finished:
            return finished_provenance(self.path)
        return provenance_in(workspace.recorded_provenance(self.path)) if self.resume else {}


def _parts_of(raster: Raster, file_format: Format) -> Parts:
    block, _ = file_format.sink_for(Description.of(raster, None))
    return Parts.fitting(raster.data, block)


class Run(ABC):
    """Each step is taken when it is first needed, and the cheapest checks come first."""

    def __init__(
        self,
        options: Options,
        source: Scene | Raster,
        window: Window,
        files: Sequence[str],
        output: Output | None,
    ):
        """`files` are those that no output may replace, beside the finishing's own."""
        self._options, self._output, self._source = options, output, Unfinished(source)
        if options.control and output:  # before the matching, which is work
            inputs = [*files, *options.control.files]
            check_destination(output.path, inputs, output.overwrite or output.resume)
        earlier = output.earlier_provenance().get(ALIGNMENT) if options.control and output else None
        alignment = alignment_for(options, self._source, earlier)
        self._finishing = Finishing(options, source, window, alignment)
        self._region = self._finishing.region
        self._files = [*files, *self._finishing.files]
        self._resumed_curve: Curve | None = None
        self._earlier_quality: Quality | None = None

    @property
    def alignment(self) -> dict[str, Any] | None:
        """The record of the correction of the image's position, if it has one."""
        return self._finishing.record.get(ALIGNMENT)

    @cached_property
    def quality(self) -> Quality:
        if self._earlier_quality:
            return self._earlier_quality
        known = dict(self._source_quality())
        for raster in (self._source.values, self._source.sharpest):
            known["cloud_percent"] = raster.array.encoding.get(
                CLOUD_PERCENT, known["cloud_percent"]
            )
        if self.alignment:
            known[ALIGNMENT] = {k: self.alignment[k] for k in ("correction", "points", "residual")}
        return quality_of([*known["reasons"], *self._finishing.doubts], known)

    @property
    def _date(self) -> str | None:
        taken = time_taken(self._source.bands)
        return taken.isoformat() if taken else None

    @abstractmethod
    def _source_quality(self) -> Quality:
        """That of the unfinished image."""

    @abstractmethod
    def _identity(self) -> Identity:
        """What the pixels depend on before the finishing. Stored runs are known by its form."""

    @abstractmethod
    def _unfinished(self) -> xr.DataArray:
        """The lazy pixels of the finishing's region, as its `fused_as` asks."""

    @abstractmethod
    def _values_in_region(self) -> Raster:
        """Values like those of the unfinished image, which take no work but reading."""

    @abstractmethod
    def _task(self) -> str:
        """The work in a few words, such as "Joining 3 maps"."""

    @abstractmethod
    def _summary(self, parts: Parts) -> str:
        """The details that `verbose` prints before the work."""

    def _take_up(self, output: Output, earlier: dict[str, Any]) -> None:
        """Keep what was measured by the interrupted or finished run with this provenance.

        Measured again on another kind of CPU, it could differ in its last digit.
        """
        self._earlier_quality = quality_in(earlier)
        if not output.may_be_finished and (record := earlier.get(CURVE_KEY)):
            self._resumed_curve = Curve.from_record(record, str(output.path))

    def _surveyed(self) -> Raster:
        """What a picture's curve is fitted to."""
        return self._source.values

    @property
    def _inputs(self) -> Sequence[Raster]:
        """The images as they were opened."""
        return [self._source.sharpest, self._source.values]

    def _lineage(self) -> Lineage:
        return Lineage.of(self._inputs, dated=[self._source.values])

    def _with_plan(self, identity: Identity, output: Output) -> Identity:
        """With what is known only once the run is planned."""
        return identity

    @property
    def _threads(self) -> int | None:
        return self._options.workers

    @cached_property
    def _curve(self) -> Curve | None:
        """A picture's. None also if the output exists, since then no tile is made."""
        if not self._options.stretch or (self._output and self._output.may_be_finished):
            return None
        return self._finishing.limits or self._resumed_curve or surveyed_curve(self._surveyed())

    @cached_property
    def _image(self) -> Description:
        """The output before anything is measured. The MS's bands stand in for fused ones."""
        finishing = self._finishing
        return Description(finishing.grid, bands_of(self._source.bands), finishing.storage, {})

    def _check_cluster(self) -> None:
        if client := cluster.active_client():
            source = self._source
            files = [*source.sharpest.files, *source.values.files, *self._finishing.files_of_tasks]
            cluster.check(client, [name for name in files if Path(name).exists()])

    def _check_storable(self, file_format: Format) -> None:
        file_format.sink_for(self._image)
        may_clip = self._options.dtype is not None or file_format.bits
        if may_clip and self._options.keeps_counts:
            check_fit(self._values_in_region(), self._image.storage.dtype, file_format.bits)

    def _check_verdict(self, consequence: str) -> None:
        if self._options.strict and (reasons := self.quality["reasons"]):
            message = f"{' '.join(reasons)} {consequence}"
            raise DoubtfulScene(message, self.quality, self._date)

    def _result(self) -> Raster:
        image = self._finishing.applied_to(self._unfinished(), self._curve)
        provenance = provenance_in(image.attrs[PROVENANCE]) | {QUALITY: self.quality}
        if products := products_behind(raster.array for raster in self._inputs):
            provenance[PRODUCTS] = products
        return Raster.of(image.assign_attrs({PROVENANCE: json.dumps(provenance)}), "result")

    def _report(self, text: str) -> None:
        if not self._options.quiet:
            console.say(text)

    def _announce(self, image: Raster, output: Output) -> None:
        if self._options.verbose:  # also of a batch's scene, which is otherwise quiet
            summary = self._summary(_parts_of(image, output.format))
            console.say("\n".join([summary, *verdict_lines(self.quality)]))
        elif not output.may_be_finished:
            self._report(overview.brief(self._task(), image, self._finishing, self._curve))

    def _check_output(self, output: Output) -> Lineage | None:
        """Returns the lineage, if an item is wanted."""
        check_destination(output.path, self._files, output.overwrite or output.resume)
        if not self._options.stac:
            return None
        lineage = self._lineage()
        check_describable(output.path, self._finishing.grid, self._files, output.overwrite)
        return lineage

    def _prepare(self, output: Output, identity: Identity, finished: dict[str, Any]) -> Identity:
        """The measuring, and the checks that need it. Returns the whole identity."""
        self._check_cluster()
        self._check_storable(output.format)
        identity = self._with_plan(identity, output)
        if not output.may_be_finished or (
            self._options.strict and finished and is_cut_short(output.path)
        ):
            self._check_verdict("Nothing is written. To write it anyway, leave out --strict.")
        return identity

    def _publish(
        self,
        image: Raster,
        output: Output,
        identity: Identity,
        describing: Describing | None,
        on_tile: Watcher | None,
    ) -> bool:
        """Returns False if the output was complete already."""
        if not output.may_be_finished:  # then nothing is written
            self._finishing.notice_if_off_map()
        self._announce(image, output)
        with computing.using(threads=self._threads), watching_next_bar(on_tile):
            is_written = write_raster(
                image,
                output.path,
                output.format,
                None,
                identity,
                overwrite=output.overwrite,
                resume=output.resume,
                progress=not self._options.quiet,
                glimpse=describing.glimpse if describing else None,
            )
        # Only now is an existing output known to be this run's.
        self._check_verdict(f"{output.path} was there before --strict, and is kept.")
        return is_written

    def _describe(
        self, describing: Describing, output: Output, lineage: Lineage | None, is_new: bool
    ) -> dict[str, str]:
        """Returns the entries of the pictures for a batch's report."""
        with computing.using(threads=self._threads):
            pictures = describing.add_pictures(output.member, is_new) if output.member else {}
            if lineage:
                height = self._source.ground_height
                describing.add_item(output.format.name, lineage, height, output.is_in_collection)
        return pictures

    def _conclude(self, record: RunRecord) -> None:
        if record.is_written:
            self._report(f"Wrote {record.output} in {record.seconds:.1f} s.")
        if self.quality["reasons"]:
            self._report("\n".join(verdict_lines(self.quality)))

    def write(self, on_tile: Watcher | None = None) -> RunRecord:
        """`on_tile` gets the share written."""
        output, started = self._output, time.monotonic()
        assert output is not None
        lineage = self._check_output(output)
        steps = {OPTIONAL_STEPS[step]: record for step, record in self._finishing.record.items()}
        identity = steps | self._identity()
        finished = finished_provenance(output.path) if output.may_be_finished else {}
        if output.resume:
            interrupted = provenance_in(workspace.resumable_provenance(output.path, identity))
            self._take_up(output, interrupted or finished)

        with scheduling.running_on(self._options), output.keeping_collection_true():
            identity = self._prepare(output, identity, finished)
            image = self._result()
            describing = Describing(output.path, image) if lineage or output.member else None
            is_written = self._publish(image, output, identity, describing, on_tile)
            pictures = self._describe(describing, output, lineage, is_written) if describing else {}
        if output.link:
            clear_beside_link(output.link)
        record = RunRecord(
            output=output.path,
            is_written=is_written,
            seconds=round(time.monotonic() - started, 2),
            date=self._date,
            quality=self.quality,
            alignment=self.alignment,
            provenance=provenance_in(image.array.attrs.get(PROVENANCE)) if is_written else finished,
            pictures=pictures,
        )
        self._conclude(record)
        return record

"""The command `mosaic`: from maps to a published output."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tiledfusion.caching import cached_property
from tiledfusion.catalogue.item import Lineage
from tiledfusion.geometry.window import Window
from tiledfusion.jobs.settings.arguments import PathLike
from tiledfusion.jobs.settings.options import Options
from tiledfusion.jobs.steps.band_choice import chosen_bands
from tiledfusion.jobs.steps.record import RunRecord, recording_notices
from tiledfusion.jobs.steps.run import Output, Run
from tiledfusion.jobs.steps.stretching import without_second_stretch
from tiledfusion.jobs.steps.verdict import (
    Quality,
    quality_in,
    quality_of,
)
from tiledfusion.mapping.mosaic.join import open_maps
from tiledfusion.mapping.mosaic.plan import MosaicPlan
from tiledfusion.scene.labelling.naming import names_its_colours, with_band_names
from tiledfusion.scene.raster import FILE_PROVENANCE, PROVENANCE, Raster, provenance_in
from tiledfusion.writers.workspace.identity import Identity
from tiledfusion.writers.workspace.image import Parts


@recording_notices
def mosaic(
    *maps: PathLike, output: PathLike, feather: int | None, balance: bool, **keywords: Any
) -> RunRecord:
    """The `keywords` are the options that name this command."""
    options = Options.of(**keywords)
    destination = Output.of(output, options)
    rasters = _named(open_maps(maps), options.band_names)
    if options.nodata is not None:
        rasters = [replace(raster, nodata=options.nodata) for raster in rasters]
    options = without_second_stretch(options, rasters, "Each map")
    plan = MosaicPlan.of(rasters, options.like, feather, chosen_bands(rasters[0].array, options))
    # The plan is on the grid of --like already, so the finishing has no map to make.
    return MosaicRun(plan, balance, replace(options, like=None), destination).write()


def _named(maps: list[Raster], names: list[str] | None) -> list[Raster]:
    """Beside maps without names, those that have their own keep them, in any order."""
    are_all_named = all(names_its_colours(raster.array) for raster in maps)
    return [
        raster
        if names_its_colours(raster.array) and not are_all_named
        else replace(raster, array=with_band_names(raster.array, names, raster.label))
        for raster in maps
    ]


class MosaicRun(Run):
    def __init__(self, plan: MosaicPlan, balance: bool, options: Options, output: Output):
        self._plan, self._balance = plan, balance
        self._earlier_lines: NDArray | None = None
        unbalanced = Raster.of(plan.image(None), "mosaic")
        super().__init__(options, unbalanced, Window.of(*plan.window.shape), plan.files, output)

    def _identity(self) -> Identity:
        plan = self._plan
        return {"inputs": plan.inputs, "feather": plan.feather, "balance": self._balance}

    @property
    def _inputs(self) -> Sequence[Raster]:
        return self._plan.rasters

    def _lineage(self) -> Lineage:
        return Lineage.of(self._inputs, dated=self._inputs)

    def _take_up(self, output: Output, earlier: dict[str, Any]) -> None:
        super()._take_up(output, earlier)
        if earlier:
            self._earlier_lines = self._plan.recorded_lines(earlier)

    @cached_property
    def _lines(self) -> NDArray | None:
        if not self._balance:
            return None
        if self._earlier_lines is not None:
            return self._earlier_lines
        return self._plan.balanced_lines(progress=not self._options.quiet)

    def _source_quality(self) -> Quality:
        reasons = []
        for number, raster in enumerate(self._plan.rasters, 1):
            tag = raster.array.attrs.get(PROVENANCE, raster.array.encoding.get(FILE_PROVENANCE))
            if quality := quality_in(provenance_in(tag)):
                reasons += [f"Map {number}: {reason}" for reason in quality["reasons"]]
        return quality_of(reasons, {})

    def _surveyed(self) -> Raster:
        return Raster.of(self._plan.image(self._lines), "mosaic")

    def _unfinished(self) -> xr.DataArray:
        storage = self._finishing.fused_as or self._plan.floats
        return self._plan.image(self._lines, storage, self._region)

    def _values_in_region(self) -> Raster:
        return Raster.of(self._plan.image(self._lines, self._plan.floats, self._region), "mosaic")

    def _task(self) -> str:
        count = len(self._plan.rasters)
        return f"Joining {count} map{'s' * (count > 1)}"

    def _summary(self, parts: Parts) -> str:
        plan, (count, height, width) = self._plan, self._image.shape
        rows = [
            f"Mosaic of {width:,} × {height:,} pixels and {count} band{'s' * (count > 1)} of "
            f"{self._image.storage.dtype} ({self._image.grid.describe()}), with a feather of "
            f"{plan.feather} pixels. From the top down:"
        ]
        for raster, layer in zip(plan.rasters, plan.layers, strict=True):
            notes = ["resampled" if layer.is_resampled else "not resampled"]
            if self._lines is not None and layer.number:
                gains, offsets = self._lines[layer.number]
                notes += [f"gain {_listed(gains)}", f"offset {_listed(offsets)}"]
            rows.append(f"  {raster.label.removeprefix('map ')}: {'; '.join(notes)}")
        return "\n".join(rows)


def _listed(numbers: NDArray) -> str:
    return ", ".join(np.format_float_positional(n, 4, fractional=False, trim="-") for n in numbers)

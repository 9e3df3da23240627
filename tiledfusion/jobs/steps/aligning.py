"""A run's alignment: measured once, where the run's tasks go, and then kept."""

from pathlib import Path
from typing import Any

from tiledfusion import mapping
from tiledfusion.engine import cluster
from tiledfusion.jobs.settings.options import Options
from tiledfusion.jobs.steps import scheduling
from tiledfusion.jobs.steps.unfinished import Unfinished
from tiledfusion.mapping.alignment.record import MeasuredAlignment


def alignment_for(
    options: Options, source: Unfinished, earlier: dict[str, Any] | None
) -> MeasuredAlignment | None:
    """`earlier` is the record of the run that is resumed, or that is complete already."""
    control, raster = options.control, source.sharpest
    if control is None:
        return None
    if kept := control.kept(raster, earlier):
        return kept
    image = mapping.Unaligned(
        raster, options.dem, options.height, options.geoid, source.ground_height
    )
    if not control.reads_pixels:
        return control.measured(image)
    with scheduling.running_on(options):
        if client := cluster.active_client():
            files = [*raster.files, *control.files]
            cluster.check(client, [name for name in files if Path(name).exists()])
        return control.measured(image)

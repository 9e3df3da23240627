"""The commands `fuse` and `info`."""

from typing import Any

import click

from tiledfusion.cli import options, reporting
from tiledfusion.cli.help_page import Command


@click.command(
    cls=Command,
    headings={"Output": "--output"},
    common=(
        "--output --format --bands --dem --resolution --aoi --units --stretch --overwrite --resume"
    ),
    examples={
        "A vendor's order, to a GeoTIFF": "tiledfusion fuse order/ -o fused.tif",
        "To a map, as a Cloud Optimized GeoTIFF": (
            "tiledfusion fuse order/ -o map.tif --dem dem.tif --format cog"
        ),
        "An 8-bit picture from a pan and an MS that has blue, green and red first": (
            "tiledfusion fuse pan.tif ms.tif -o look.png --stretch --bands 3,2,1"
        ),
    },
)
@options.inputs
@options.output
@options.declared_for("fuse")
@options.prints_record
@options.config
def fuse(inputs: tuple[str, ...], prints_record: bool, **keywords: Any) -> None:
    """Pansharpen one scene.

    PRODUCT is what the vendor sent: its folder, its zip or tar file, or its metadata file. Or give
    PAN, the panchromatic image, and then MS, the multispectral bands, in one file or several.
    """
    from tiledfusion.jobs import fuse as job
    from tiledfusion.jobs.steps.scheduling import threads

    with threads():
        record = job.fuse_recorded(*inputs, **keywords)
    reporting.print_record(record, as_json=prints_record, is_quiet=keywords["quiet"])


@click.command(
    cls=Command,
    common="--bands --acquisition --dem --resolution --aoi --save-calibration --json",
    examples={
        "What is in this order?": "tiledfusion info order/",
        "The size of the map that fuse would make, as JSON": (
            "tiledfusion info order/ --dem dem.tif --json"
        ),
        "Measure shift and blur once, for several runs": (
            "tiledfusion info pan.tif ms.tif --save-calibration shifts.json"
        ),
    },
)
@options.inputs
@options.declared_for("info")
@options.as_json
@options.config
def info(inputs: tuple[str, ...], as_json: bool, **keywords: Any) -> None:
    """Describe a scene, and what fuse would do with it.

    Shows the images, their footprint, date and angles, each band's measured shift and blur, and
    the tiles and memory that a run would use. It takes its inputs as fuse does, and writes no
    image.
    """
    from tiledfusion.jobs import fuse as job
    from tiledfusion.jobs.steps.scheduling import threads

    with threads():
        overview = job.info(*inputs, **keywords)
    if as_json:
        reporting.print_json(overview.facts)
    else:
        reporting.print_text(overview.text)

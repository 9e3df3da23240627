"""The command `convert`."""

from typing import Any

import click
from click.core import ParameterSource

from tiledfusion.cli import options, reporting
from tiledfusion.cli.help_page import Command


@click.command(
    cls=Command,
    headings={"Output": "--output"},
    common=(
        "--output --format --bands --dem --crs --resolution --aoi --units --stretch --overwrite"
    ),
    examples={
        "The pan of an order alone, to a map": (
            "tiledfusion convert order/ -o map.tif --bands pan --dem dem.tif"
        ),
        "An image on the grid of another": (
            "tiledfusion convert pan.tif -o coarse.tif --like ms.tif"
        ),
        "An 8-bit picture of a map": "tiledfusion convert map.tif -o look.png --stretch",
    },
)
@click.argument("inputs", nargs=-1, required=True, metavar="IMAGE")
@options.output
@options.declared_for(
    "convert",
    bands={
        "help": "The bands to keep, in this order, by name or by number from 1. All by default. "
        "Of a product that has a pan and an MS, pan takes the pan alone."
    },
    window={"help": "Only this part of the image, in its pixels, counted from 0 at the top left."},
    resolution={
        "help": "The map's pixel size in the CRS's unit, or its width and height. By default the "
        "image's, rounded."
    },
    units={
        "help": "What the pixels are to hold; by default what they do. Radiance (W/m²/sr/µm) and "
        "reflectance (at the top of the atmosphere) need a product, or an output made from one. "
        "counts converts such an output back."
    },
    dtype={
        "help": "The output's data type, such as uint16 or float32. By default the image's, or "
        "float32 with --units. Counts are rounded and clipped to it, never stretched."
    },
    tile={"help": "The side of the tiles in which the image is taken; 1024 by default."},
)
@options.prints_record
@options.config
def convert(inputs: tuple[str, ...], prints_record: bool, **keywords: Any) -> None:
    """Map, cut, convert or stretch an image that needs no fusing.

    IMAGE is a raster, such as a lone pan or an output of fuse. Or it is a product that holds a lone
    or a sharpened image: its folder, its zip or tar file, or the image's metadata file.
    """
    from tiledfusion.jobs import convert as job
    from tiledfusion.jobs.steps.scheduling import threads

    source_of = click.get_current_context().get_parameter_source
    given = {key: keywords[key] for key in keywords if source_of(key) != ParameterSource.DEFAULT}
    with threads():
        record = job.convert(*inputs, **given)
    reporting.print_record(record, as_json=prints_record, is_quiet=keywords["quiet"])

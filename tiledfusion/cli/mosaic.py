"""The command `mosaic`."""

from typing import Any

import click

from tiledfusion.cli import options, reporting
from tiledfusion.cli.help_page import Command, HeadedOption


@click.command(
    cls=Command,
    headings={"Output": "--output"},
    common=("--output --format --feather --no-balance --like --aoi --stretch --overwrite --resume"),
    examples={
        "Three strips, to one Cloud Optimized GeoTIFF": (
            "tiledfusion mosaic west.tif middle.tif east.tif -o city.tif --format cog"
        ),
        "With hard edges, and the values as they are": (
            "tiledfusion mosaic west.tif east.tif -o plain.tif --feather 0 --no-balance"
        ),
    },
)
@click.argument("maps", nargs=-1, required=True, metavar="MAP [MAP ...]")
@options.output
@click.option(
    "--feather",
    cls=HeadedOption,
    heading="Joins",
    type=int,
    metavar="PIXELS",
    help="Over how many pixels inside its edge a map fades into the next; 64 by default. 0 gives "
    "a hard edge.",
)
@click.option(
    "--no-balance",
    cls=HeadedOption,
    heading="Joins",
    is_flag=True,
    help="Keep each map's values. By default each later map gets a gain and an offset for each "
    "band, so that the overlaps agree.",
)
@options.declared_for(
    "mosaic",
    like={"help": "Give the mosaic exactly this raster's CRS, pixels and extent."},
    dtype={"help": "The output's data type, such as uint16 or float32. By default the maps'."},
)
@options.prints_record
@options.config
def mosaic(maps: tuple[str, ...], no_balance: bool, prints_record: bool, **keywords: Any) -> None:
    """Join several maps into one.

    Each MAP is a raster with a map grid, such as an output of fuse --dem. Earlier maps lie on top.
    The mosaic has the first map's CRS, pixels and bands, and covers all the maps.
    """
    from tiledfusion.jobs import mosaic as job
    from tiledfusion.jobs.steps.scheduling import threads

    with threads():
        record = job.mosaic(*maps, balance=not no_balance, **keywords)
    reporting.print_record(record, as_json=prints_record, is_quiet=keywords["quiet"])

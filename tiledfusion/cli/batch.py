"""The command `batch`."""

from typing import Any

import click

from tiledfusion import console
from tiledfusion.cli import options, reporting
from tiledfusion.cli.help_page import Command
from tiledfusion.jobs.settings import text_forms


@click.command(
    cls=Command,
    headings={"Output": "--output", "Scenes": "--dry-run --shard"},
    common=(
        "--output --dry-run --config --format --dem --aoi --units --stretch --shard --overwrite"
    ),
    examples={
        "See which scenes are found": "tiledfusion batch orders/ -o fused/ --dry-run",
        "Fuse them all, to Cloud Optimized GeoTIFFs": (
            "tiledfusion batch orders/ -o fused/ --format cog"
        ),
        "Do the first of two shares, while another machine does 2/2": (
            "tiledfusion batch orders/ -o shared/ --shard 1/2"
        ),
    },
)
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="FOLDER",
    help="The folder to write into, also in a bucket. It gets an image for each scene, the "
    "report batch.json, and the contact sheet index.html.",
)
@click.option(
    "--shard",
    type=text_forms.SHARD,
    help="Divide the scenes into N shares, and do only share K, counted from 1. For job arrays.",
)
@click.option(
    "--dry-run", is_flag=True, help="List the scenes and how far each has got, and write nothing."
)
@options.declared_for(
    "batch",
    format={"help": "The file format; cog is Cloud Optimized GeoTIFF. By default gtiff."},
    overwrite={"help": "Make every output again. Without it, finished scenes are skipped."},
    resume={
        "help": "With --overwrite, still keep the finished tiles of interrupted scenes. Without "
        "--overwrite they are always kept."
    },
    save_calibration={
        "metavar": "FOLDER",
        "help": "Save each scene's measured shift and blur in this folder, as JSON.",
    },
)
@options.prints_record
@options.config
def batch(inputs: tuple[str, ...], prints_record: bool, **keywords: Any) -> int:
    """Pansharpen many scenes into one folder.

    Each INPUT is a folder of orders, an order or its archive, or a .txt, .csv or .tsv file that
    lists them. A scene that fails does not stop the others. Run the same command again to continue
    where it stopped. The options apply to every scene.
    """
    from tiledfusion.jobs.batch import run as job
    from tiledfusion.jobs.steps.scheduling import threads

    with threads():
        report = job.batch(*inputs, **keywords)
    if not keywords["quiet"] or keywords["dry_run"] or report.failures or report.to_check:
        (console.say if prints_record else reporting.print_text)(report.table)
    if prints_record:
        reporting.print_json(report.to_dict())
    return 1 if report.failures else 0

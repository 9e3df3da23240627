"""The commands `assess`, `simulate` and `compare`."""

import json
from pathlib import Path
from typing import Any

import click

from tiledfusion.cli import options
from tiledfusion.cli.help_page import Command
from tiledfusion.jobs.settings import text_forms
from tiledfusion.jobs.settings.options import Options

_QUICK_METHODS = "nlvd-robust,guided,nlvd,bth,lbf,glp,awlp,gsa,brovey,cubic"


@click.command(
    cls=Command,
    headings={"What to measure against": "--reference --inputs", "Indices": "--ratio --block"},
    examples={
        "Against the images that it was made from": (
            "tiledfusion assess fused.tif --inputs pan.tif ms.tif"
        ),
        "Against the truth, in blocks of 32 pixels": (
            "tiledfusion assess fused.tif --reference truth.tif --block 32"
        ),
    },
)
@click.argument("fused")
@click.argument("inputs", nargs=-1, metavar="(--reference REF | --inputs PAN MS)")
@click.option(
    "--reference",
    metavar="REF",
    help="The true image, on the same grid. Gives RMSE, ERGAS, SAM, UIQI and Q2n.",
)
@click.option(
    "--ratio",
    type=click.FloatRange(0, min_open=True),
    default=4,
    show_default=True,
    metavar="S",
    help="The MS's pixel size over the pan's, which ERGAS needs.",
)
@click.option(
    "--inputs",
    "has_inputs",
    is_flag=True,
    help="Follow it with the product, or the pan and MS, that the image was made from. Gives "
    "D_λ, D_s, QNR and HQNR, and five figures of artefacts: halo, colour noise, drift, "
    "black and smear.",
)
@options.block
@options.declared_for("assess")
@options.as_json
def assess(
    fused: str,
    inputs: tuple[str, ...],
    reference: str | None,
    ratio: float,
    has_inputs: bool,
    block: int,
    workers: int | None,
    as_json: bool,
    **scene_options: Any,
) -> None:
    """Measure the quality of a fused image.

    FUSED is the image to judge, from any tool. Give --reference, --inputs, or both. The best value
    is 1 for UIQI, Q2n, QNR and HQNR, and 0 for the rest.
    """
    if has_inputs != bool(inputs) or not (reference or has_inputs):
        raise click.UsageError("Give --reference REF, or --inputs followed by the inputs.")
    from tiledfusion.jobs.evaluation_run import indices_of
    from tiledfusion.jobs.request import Request
    from tiledfusion.jobs.steps.scheduling import threads

    with threads(workers):
        request = Request.of(inputs, Options.of(**scene_options))
        indices = indices_of(
            fused, request, reference=reference, ratio=ratio, block=block, progress=not as_json
        )
    width = max(map(len, indices)) + 2
    lines = (
        f"{name:{width}}{'-' if value is None else format(value, '.6g')}"
        for name, value in indices.items()
    )
    click.echo(json.dumps(indices, indent=2) if as_json else "\n".join(lines))


@click.command(
    cls=Command,
    headings={
        "Output": "--output --overwrite",
        "From a reference image": "--kind --ratio --weights --noise --seed",
        "From a real pair": "--wald --acquisition",
        "From either": "--shift --sigma --nodata",
    },
    examples={
        "A noisy pair from a sharp multispectral image": (
            "tiledfusion simulate truth.tif -o pair/ --kind pleiades --noise 2"
        ),
        "A real pair at reduced resolution": (
            "tiledfusion simulate pan.tif ms.tif -o reduced/ --wald"
        ),
    },
)
@click.argument("inputs", nargs=-1, required=True, metavar="REFERENCE | PRODUCT | PAN MS [MS ...]")
@click.option(
    "-o",
    "--output",
    "folder",
    required=True,
    type=options.PATH,
    metavar="FOLDER",
    help="The folder to write to.",
)
@click.option(
    "--wald",
    is_flag=True,
    help="Use Wald's protocol: reduce a real pan and MS by their ratio of resolutions, so "
    "that the original MS is the truth.",
)
@click.option(
    "--kind",
    type=click.Choice(["ideal", "maxar", "pleiades", "nearest"]),
    help="How the MS is made. ideal, the default, samples it on its own grid; the others "
    "sample it on the detectors' grid and then resample it, as vendors do.",
)
@click.option(
    "--ratio", type=float, metavar="S", help="The MS's pixel size over the pan's; 4 by default."
)
@click.option(
    "--weights", type=text_forms.NUMBERS, help="Each band's share of the pan; equal by default."
)
@click.option(
    "--sigma",
    type=text_forms.NUMBERS,
    help="The bands' blur, as a Gaussian's standard deviation in pan pixels. By default that "
    "of --kind (1.7 for ideal); with --wald it is measured.",
)
@click.option(
    "--shift",
    type=text_forms.SHIFTS,
    help="The bands' misregistration, in pan pixels down and right, once or for each band. By "
    "default none; with --wald it is measured.",
)
@click.option(
    "--noise",
    type=click.FloatRange(min=0),
    metavar="DN",
    help="The standard deviation of noise added to both images; none by default.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    metavar="N",
    help="The random seed, for the noise and for where the detectors' grid starts.",
)
@options.declared_for("simulate")
def simulate(inputs: tuple[str, ...], folder: Path, **keywords: Any) -> None:
    """Make a pan and an MS whose true fusion is known.

    From REFERENCE, a sharp multispectral image, it writes pan.tif and ms.tif. From a real pair,
    with --wald, it also writes their truth as reference.tif. Fuse the pair, and judge the result
    with `tiledfusion assess --reference`.
    """
    from tiledfusion.jobs.evaluation_run import write_simulation

    paths = write_simulation(inputs, folder, **keywords)
    click.echo(f"Wrote {', '.join(map(str, paths))}", err=True)


@click.command(
    cls=Command,
    headings={
        "Output": "--output --table --overwrite",
        "Comparison": "--methods --window --reference --block",
    },
    examples={
        "The default beside Gram-Schmidt": (
            "tiledfusion compare order/ -o two.html --methods nlvd-robust,gsa"
        ),
        "Two classics, on a window of your choice": (
            "tiledfusion compare pan.tif ms.tif -o part.html --methods gsa,glp --window 0,0,128,128"
        ),
    },
)
@options.inputs
@click.option(
    "-o",
    "--output",
    required=True,
    type=options.PATH,
    metavar="FILE",
    help="The HTML page to write.",
)
@click.option(
    "--methods",
    type=text_forms.NAMES,
    default=_QUICK_METHODS,
    show_default=True,
    help="The methods to compare, or all. `tiledfusion methods` lists them.",
)
@click.option(
    "--table",
    type=options.PATH,
    metavar="FILE",
    help="Where to write the indices: a .csv or .json file. By default a CSV beside the page.",
)
@click.option(
    "--reference",
    metavar="REF",
    help="The true image, if there is one. Adds each method's errors against it.",
)
@options.block
@options.declared_for("compare")
def compare(
    inputs: tuple[str, ...],
    output: Path,
    table: Path | None,
    methods: list[str],
    reference: str | None,
    block: int,
    workers: int | None,
    overwrite: bool,
    quiet: bool,
    **scene_options: Any,
) -> None:
    """Compare methods on part of a scene, in one HTML page.

    The page has each method's picture and quality indices. The part is the middle 1024 × 1024 pan
    pixels, unless you give --window. It takes its inputs as fuse does.
    """
    table = table or output.with_suffix(".csv")
    if table.suffix.lower() not in (".csv", ".json") or table == output:
        raise click.UsageError("--table needs a name of its own, ending in .csv or .json.")
    from tiledfusion.jobs.evaluation_run import write_comparison
    from tiledfusion.jobs.request import Request
    from tiledfusion.jobs.steps.scheduling import threads

    with threads(workers):
        write_comparison(
            Request.of(inputs, Options.of(**scene_options)),
            output.absolute(),
            table.absolute(),
            method_names=methods,
            reference_file=reference,
            block=block,
            overwrite=overwrite,
            quiet=quiet,
        )
    if not quiet:
        click.echo(f"Wrote {output} and {table}", err=True)

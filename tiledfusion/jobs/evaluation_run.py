"""The steps behind `assess`, `simulate` and `compare`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tiledfusion.calibration.sample import MARGIN
from tiledfusion.engine.progress import Progress
from tiledfusion.errors import InputError, notify
from tiledfusion.files import naming_failures, replacing
from tiledfusion.fusion import pansharpen as fusion
from tiledfusion.geometry.window import Window
from tiledfusion.jobs.request import Request
from tiledfusion.jobs.settings.options import Options
from tiledfusion.methods import METHODS, find_method
from tiledfusion.quality import assessment, report, simulation
from tiledfusion.quality.comparison import compare
from tiledfusion.quality.page import as_html
from tiledfusion.readers.opening import open_image
from tiledfusion.scene.labelling.bands import bands_of
from tiledfusion.scene.raster import Raster
from tiledfusion.writers.destination import check_destination
from tiledfusion.writers.run import write

_WINDOW, _LARGEST_WINDOW = 1024, 4096


def _raster(path: str, role: str, nodata: float | None) -> Raster:
    return Raster.of(open_image(path).with_nodata(nodata).to_array(), role)


def indices_of(
    fused: str, request: Request, *, reference: str | None, ratio: float, block: int, progress: bool
) -> dict[str, float | None]:
    """Against `reference` if there is one, and against the request's inputs if it has any."""
    image = _raster(fused, "fused image", request.nodata)
    indices: dict[str, float] = {}
    if reference:
        truth = _raster(reference, "reference", request.nodata)
        indices |= assessment.against_reference(image, truth, ratio, block, progress)
    if request.inputs:
        positions = assessment.matching_bands(image, request.scene.ms)
        scene, calibration = (
            request.scene.select(positions),
            request.calibrate(progress).select(positions),
        )
        indices |= assessment.against_inputs(image, scene, calibration, block, progress)
    return report.finite_or_none(indices)


def write_simulation(
    inputs: Sequence[str],
    folder: Path,
    *,
    wald: bool = False,
    nodata: float | None = None,
    acquisition: str | None = None,
    overwrite: bool = False,
    **choices: Any,
) -> list[Path]:
    """Make a pair from a reference image, or by reducing a real pair. Returns the files.

    `choices` are keywords of `simulate`, where None is the default.
    """
    settings = {key: value for key, value in choices.items() if value is not None}
    if wald or len(inputs) > 1:
        if unused := sorted(settings.keys() - {"sigma", "shift"}):
            raise InputError(
                f"--{unused[0]} is for a reference image, and does not apply to a real pair."
            )
        request = Request.of(inputs, Options.of(nodata=nodata, acquisition=acquisition, **settings))
        files = request.files
        images = vars(simulation.wald(request.scene, request.calibrate(progress=False)))
    else:
        reference = _raster(inputs[0], "reference", nodata)
        pair, files = simulation.simulate(reference, **settings), reference.files
        images = {"pan": pair.pan, "ms": pair.ms}
    with naming_failures(folder):
        folder.mkdir(parents=True, exist_ok=True)
    paths = [folder.absolute() / f"{name}.tif" for name in images]
    for path in paths:
        check_destination(path, files, overwrite)
    return [
        Path(write(image, path, overwrite=True))
        for image, path in zip(images.values(), paths, strict=True)
    ]


def _compared_window(request: Request) -> Window:
    covered = request.scene.layout.covered
    if request.window is None:
        return Window(*(part[max(len(part) - _WINDOW, 0) // 2 :][:_WINDOW] for part in covered))
    window = request.region.overlap(covered)
    if not all(4 * request.scene.ratio**2 <= len(part) <= _LARGEST_WINDOW for part in window):
        raise InputError(
            f"The window's sides must be {4 * request.scene.ratio**2:.0f} to {_LARGEST_WINDOW} pan "
            "pixels long, where the pan and the MS overlap."
        )
    return window


def _notify_of_band_order(request: Request) -> list[str]:
    """Also returns what was said, for the page."""
    names = request.scene.names
    if len(names) < 3 or any(band.shown_as for band in bands_of(request.whole.ms.array)):
        return []
    guess = (
        "No band is named red, green or blue, so their order is a guess: the pictures show bands "
        f"{', '.join(names[:3])} as red, green and blue. If the colours look wrong, name every "
        "band, as in --band-names blue,green,red,nir."
    )
    notify(guess)
    return [guess]


def write_comparison(
    request: Request,
    page: Path,
    table: Path,
    *,
    method_names: Sequence[str],
    reference_file: str | None,
    block: int,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Fuse a window with each method, and write the HTML page and the table of indices."""
    names = METHODS if list(method_names) == ["all"] else dict.fromkeys(method_names)
    methods = [find_method(name, {}, len(request.positions)) for name in names]
    window, reference = _compared_window(request), None
    if reference_file:
        reference = _raster(reference_file, "reference", request.nodata)
        if reference.grid.shape != request.scene.pan.grid.shape or len(reference.data) != len(
            request.whole.names
        ):
            raise InputError(f"The {reference.label} must have the pan's size and the MS's bands.")
        reference = replace(reference, array=reference.array[request.positions]).window(window)
    for path in (page, table):
        check_destination(path, request.files + (reference.files if reference else []), overwrite)

    notes = _notify_of_band_order(request)
    scene = request.scene.window(window, MARGIN)
    calibration = fusion.calibrated(scene, request.saved_calibration, request.known)
    with Progress("comparing", len(methods), not quiet, unit="methods") as bar:
        comparison = compare(scene, calibration, bar.each(methods), reference, block)
    facts = {
        "inputs": " ".join(Path(name).name for name in request.inputs),
        "bands": ", ".join(scene.names),
        "window": ",".join(map(str, [*window.corner, *window.shape])),
    }
    as_table = report.as_json if table.suffix.lower() == ".json" else report.as_csv
    for path, text in (
        (page, as_html(comparison, facts, str(calibration), notes)),
        (table, as_table(comparison, facts)),
    ):
        with replacing(path) as temporary:
            temporary.write_bytes(text.encode(errors="replace"))

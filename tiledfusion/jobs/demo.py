"""The demo: a generated scene, fused in tiles and measured against its truth."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from tiledfusion.files import naming_failures, replacing
from tiledfusion.fusion.calibrate import calibrate
from tiledfusion.fusion.pansharpen import pansharpen
from tiledfusion.quality.assessment import assess
from tiledfusion.quality.landscape import landscape
from tiledfusion.quality.pictures import Display, png
from tiledfusion.quality.simulation import simulate
from tiledfusion.readers.opening import open_scene
from tiledfusion.scene.labelling.bands import bands_of
from tiledfusion.scene.raster import Raster
from tiledfusion.writers.run import write

_SHIFTS = [(0.6, -1.3), (-1.1, 0.4), (1.5, 0.9), (-0.4, -1.7)]
_PAN_WEIGHTS = (0.25, 0.4, 0.1, 0.25)
_SIZE, _TILE, _SHOWN = 768, 256, 240


def run_demo(folder: Path, report: Callable[[str], object] = print) -> None:
    """Write the demo's files in `folder`, and `report` each finding as it is made."""
    with naming_failures(folder):
        folder.mkdir(parents=True, exist_ok=True)
    truth = landscape(_SIZE)
    pair = simulate(
        Raster.of(truth, "truth"), weights=_PAN_WEIGHTS, shift=_SHIFTS, noise=4, kind="maxar"
    )
    inputs = [
        write(image, folder / f"demo-{name}.tif", dtype="uint16", overwrite=True)
        for name, image in (("pan", pair.pan), ("ms", pair.ms))
    ]

    pan, ms = open_scene(*inputs)
    calibration = calibrate(pan, ms)
    report(f"The bands were shifted by {', '.join(map(str, _SHIFTS))}. Measured:\n{calibration}\n")
    fused = pansharpen(pan, ms, calibration=calibration, tile=_TILE).persist()
    output = Path(write(fused, folder / "demo-fused.tif", overwrite=True))
    single = pansharpen(pan, ms, calibration=calibration, tile=_SIZE)
    before = pansharpen(pan, ms, "cubic", calibration=calibration, shift="none")

    display = Display.fitted_to(truth.to_numpy(), bands_of(truth))
    middle = slice((_SIZE - _SHOWN) // 2, (_SIZE + _SHOWN) // 2)
    left, right = (
        display.colours(image[:, middle, middle].to_numpy()) for image in (before, fused)
    )
    picture = np.concatenate([left, np.full((3, _SHOWN, 3), 255, np.uint8), right], axis=2)
    with replacing(folder / "before-after.png") as temporary:
        temporary.write_bytes(png(picture.repeat(2, axis=1).repeat(2, axis=2)))

    errors = [assess(image, truth)["rmse"] for image in (before, fused)]
    report(
        f"Error against the truth (RMSE): {errors[0]:.1f} DN interpolated, {errors[1]:.1f} DN fused"
    )
    seam = float(abs(fused - single).max())
    report(f"Largest seam over {fused.data.npartitions} tiles: {seam:.3f} DN")
    report(f"Wrote {output} and {output.with_name('before-after.png')}")

"""A vendor's JPEG 2000 bundle to an orthorectified COG, at 8192 and 40,000 pixels a side."""

import rasterio

from benchmarks import scenes
from benchmarks.harness import Setting, table, timed
from benchmarks.mapping import fuse_and_map


def run(setting: Setting) -> None:
    rows = []
    for usual_side in (8192, 40_000):
        side = usual_side * setting.size // 8192 // 4 * 4
        volume = scenes.bundle(setting.folder, side)
        dem = scenes.hills_under(volume)
        command = fuse_and_map(setting, [volume], dem, "--format", "cog", "--overwrite")
        if not rows:
            timed(command)  # compiles the kernels
            setting.output.unlink()
        cost = timed(command)
        with rasterio.open(setting.output) as mapped:
            shape = f"{mapped.width:,} × {mapped.height:,}"
        rows.append(
            [
                f"{side:,}²",
                shape,
                f"{cost.seconds:.1f}",
                f"{cost.seconds / side**2 * 1e9:.0f}",
                f"{cost.gigabytes:.2f}",
                f"{setting.output.stat().st_size / 1e9:.1f}",
            ]
        )
        setting.output.unlink()
    table(["scene", "map", "s", "ns a pan pixel", "peak memory, GB", "output, GB"], rows)

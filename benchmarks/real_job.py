"""From tiled JPEG 2000 to a compressed COG, beside GDAL's Brovey with the same compression."""

from benchmarks.harness import Setting, race, table
from benchmarks.peers import GDAL, peer_commands

# As tiledfusion writes a COG by default.
_COG_OPTIONS = ("COMPRESS=DEFLATE", "LEVEL=1", "PREDICTOR=YES", "RESAMPLING=AVERAGE")


def run(setting: Setting) -> None:
    setting.warm_up("--format", "cog")
    inputs = setting.scene("jp2")
    commands = {"tiledfusion": setting.fuse(inputs, "--format", "cog")}
    for name, plain in peer_commands(setting, inputs, GDAL).items():
        threads = f"NUM_THREADS={setting.threads}"
        options = [word for option in (*_COG_OPTIONS, threads) for word in ("-co", option)]
        without_tiling = plain[: plain.index("-co")]
        commands[name] = ["env", f"GDAL_{threads}", *without_tiling, "-of", "COG", *options]
    sizes = race(setting, commands, GDAL)
    table(
        ["run", "file, MB", f"ratio to {GDAL}"],
        (
            [name, f"{size / 1e6:.1f}", f"{size / sizes[GDAL]:.3f}" if GDAL in sizes else "-"]
            for name, size in sizes.items()
        ),
    )

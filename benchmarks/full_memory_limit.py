"""The peak memory of a map of a scene of 40,000 pixels a side, beside its --memory-limit."""

from benchmarks import scenes
from benchmarks.harness import Setting, table
from benchmarks.memory_limit import HEADER, peak_under

_LIMIT = 1500  # MB


def run(setting: Setting) -> None:
    inputs = setting.scene("sensor", 40_000)
    dem = scenes.hills_under(inputs[0])
    # The tiles that wait for the map, which grow with the scene, are the same for every method.
    quick = ["--method", "brovey", "--shift", "none", "--sigma", 1.7, "--compress", "zstd"]
    table(HEADER, [peak_under(setting, inputs, dem, setting.output.name, _LIMIT, *quick)])
    setting.output.unlink()

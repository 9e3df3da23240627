"""The quick methods beside GDAL, on a scene of twice the side."""

from benchmarks.harness import Setting, race
from benchmarks.peers import GDAL, peer_commands


def run(setting: Setting) -> None:
    inputs, commands = setting.scene(side=16384), {}
    for method in ("lbf", "brovey"):
        options = ("--method", method, "--shift", "none", "--compress", "none")
        setting.warm_up(*options)
        commands[f"`{method}`"] = setting.fuse(inputs, *options)
    race(setting, {**commands, **peer_commands(setting, inputs, GDAL)}, GDAL)

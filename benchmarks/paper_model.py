"""The paper's model under cloud, where it is slowest, beside Orfeo ToolBox on the same scene."""

from benchmarks.harness import Setting, race
from benchmarks.peers import OTB, peer_commands


def run(setting: Setting) -> None:
    setting.warm_up("--method", "nlvd")
    cloudy = setting.scene("cloudy")
    ours = setting.fuse(cloudy, "--compress", "none", "--method", "nlvd")
    race(setting, {"`--method nlvd`": ours, **peer_commands(setting, cloudy, OTB)}, OTB)

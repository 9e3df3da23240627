"""Every method on the land of seeded scenes that are far larger than the sample.

The default's error must be within 1.1 times `nlvd`'s, no method's may be over `cubic`'s, and under
a tenth of the land may be white or black in the picture. The exit status says whether all hold.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from support import on_land
from support.composed import composed

import tiledfusion as tf
from benchmarks.harness import Setting, table
from tiledfusion.fusion.pansharpen import DEFAULT_METHOD


class _Verdict(NamedTuple):
    errors: dict[str, float]
    blank: float

    @property
    def over_nlvd(self) -> float:
        return self.errors[DEFAULT_METHOD] / self.errors["nlvd"]

    @property
    def faults(self) -> list[str]:
        worse = on_land.worse_than_cubic(self.errors)
        faults = [f"`{name}` {times:.2f}" for name, times in worse.items()]
        faults += ["the default"] * (not self.over_nlvd <= on_land.MOST_OVER_NLVD)
        return faults + ["the picture"] * (self.blank >= on_land.MOST_BLANK)


def _seeds(setting: Setting) -> list[int]:
    remainders = {"develop": [0], "check": [1], None: [0, 1]}[setting.half]
    return [seed for seed in setting.seeds if seed % 2 in remainders]


def run(setting: Setting) -> None:
    verdicts = []

    def rows() -> Iterator[list[str]]:
        for scene in map(composed, _seeds(setting)):
            with warnings.catch_warnings(action="ignore"):  # the scenes are hard on purpose
                calibration = tf.calibrate(*scene.images)
                found = _Verdict(
                    on_land.errors(scene, calibration), on_land.blank_share(scene, calibration)
                )
            verdicts.append(found)
            faults = ", ".join(found.faults) or "none"
            yield [str(scene), f"{found.over_nlvd:.2f}", f"{found.blank:.1%}", faults]

    table(["scene", "the default's error over `nlvd`'s", "white or black", "faults"], rows())
    if not verdicts:
        raise SystemExit("No scene was chosen: give more with --scenes.")
    shares = {
        name: [found.errors[name] / found.errors["cubic"] for found in verdicts]
        for name in verdicts[0].errors
    }
    table(
        ["error over `cubic`'s", "mean", "worst"],
        (
            [f"`{name}`", f"{np.mean(each):.2f}", f"{max(each):.2f}"]
            for name, each in shares.items()
        ),
    )
    if failed := sum(bool(found.faults) for found in verdicts):
        raise SystemExit(f"{failed} of {len(verdicts)} scenes have a fault.")
    print(f"\nAll {len(verdicts)} scenes hold.")

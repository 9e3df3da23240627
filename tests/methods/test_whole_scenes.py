"""A little land in a scene far larger than the sample. A benchmark tries a hundred of them."""

import pytest
from support import on_land
from support.composed import composed

import tiledfusion as tf
from tiledfusion.methods import METHODS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning"),
]

QUICK = [name for name in METHODS if name not in ("pxs", "nlv")]


@pytest.mark.parametrize(
    ("beside", "layout", "share"),
    [("swell", "island", 0.01), ("snow", "strip", 0.05), ("cloud", "islands", 0.15)],
)
def test_the_land_is_fused_and_shown_well(beside, layout, share):
    scene = composed(0, side=8192, beside=beside, layout=layout, share=share, land_folder=None)
    calibration = tf.calibrate(*scene.images)
    errors = on_land.errors(scene, calibration, QUICK)
    assert errors["nlvd-robust"] <= on_land.MOST_OVER_NLVD * errors["nlvd"]
    # The generated land's near infrared is unlike its pan. There the published `pca` is worse than
    # interpolation even when the scene is nothing but that land.
    assert set(on_land.worse_than_cubic(errors)) <= {"pca"}
    assert on_land.blank_share(scene, calibration) < on_land.MOST_BLANK

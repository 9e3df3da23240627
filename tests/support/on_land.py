"""What the methods make of a composed scene's land, and the limits that they must keep there."""

import dask
import numpy as np

import tiledfusion as tf
from support.scenes import rmse
from tiledfusion.fusion.pansharpen import DEFAULT_METHOD, fuse_scene
from tiledfusion.geometry.window import Window
from tiledfusion.methods import METHODS
from tiledfusion.scene.pair import Scene

MOST_OVER_NLVD = 1.1  # of the default's error
MOST_BLANK = 0.1  # of the land in a picture
_BLACK, _WHITE = 5, 250
_SIDE, _PICTURE_SIDE = 128, 512  # pan pixels


def fused_window(scene, calibration, method, window):
    """That slice of `pansharpen`'s result, from the few small tiles under it."""
    part = Window(*(range(span.start, span.stop) for span in window[1:]))
    return fuse_scene(
        Scene.of(*scene.images), METHODS[method](), calibration, part.shape[0], window=part
    )


def errors(scene, calibration, methods=tuple(METHODS)):
    """Each method's RMSE on a window of land."""
    window = scene.land_window(_SIDE)
    land = scene.land(window)
    truth = scene.truth(window)[:, land, None]
    results = dask.compute(
        {name: fused_window(scene, calibration, name, window).data for name in methods}
    )
    return {name: rmse(fused[:, land, None], truth, 0) for name, fused in results[0].items()}


def blank_share(scene, calibration):
    """How much of a window's land is white or black in the default's picture."""
    window = scene.land_window(_PICTURE_SIDE)
    picture = tf.stretch(fused_window(scene, calibration, DEFAULT_METHOD, window)).to_numpy()[:3]
    is_blank = (picture.min(axis=0) >= _WHITE) | (picture.max(axis=0) <= _BLACK)
    return float(np.mean(is_blank[scene.land(window)]))


def worse_than_cubic(found):
    """Of `errors`, as multiples of `cubic`'s. An error that is NaN is worse."""
    return {
        name: error / found["cubic"] for name, error in found.items() if not error <= found["cubic"]
    }

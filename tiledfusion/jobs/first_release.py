"""How the first release saw a scene, for resuming the runs that it began.

It recorded too little to tell whether a later correction changes its tiles, so that is judged from
the scene. In doubt they are made again.
"""

from tiledfusion.fusion.halo import ends_inside_ms
from tiledfusion.geometry.ties import ground_height, shared_model
from tiledfusion.methods.base import Method
from tiledfusion.readers.rasters.source import FIRST_NAMES, IS_READ_DIFFERENTLY
from tiledfusion.scene.pair import Scene


def input_names(scene: Scene) -> list[str]:
    """The dask names that it gave the pan and the MS."""
    return [
        raster.array.encoding[FIRST_NAMES].get(raster.data.name, raster.data.name)
        for raster in (scene.pan, scene.ms)
    ]


def _is_placed_differently(scene: Scene) -> bool:
    """It knew two transforms, or else one regular grid from RPCs at the pan's middle height."""
    pan, ms = scene.pan.grid, scene.ms.grid
    model = shared_model(pan, [ms])
    if model is None:
        return False
    if pan.is_mapped and ms.is_mapped:
        return bool(pan.crs) != bool(ms.crs)
    if not (pan.rpcs and ms.rpcs):
        return True
    is_resampled = not scene.ms.data.name.startswith(("read-", "getitem-"))
    return is_resampled or ground_height(pan.rpcs, [ms.rpcs]) != pan.rpcs.height_off


def is_corrected(scene: Scene, method: Method) -> bool:
    """Whether it may have given other pixels, with the same calibration."""
    is_cut = any(any(ends_inside_ms(axis)) for axis in scene.layout.axes)
    return (
        (method.fits_samples and is_cut)
        or any(raster.array.encoding[IS_READ_DIFFERENTLY] for raster in (scene.pan, scene.ms))
        or _is_placed_differently(scene)
    )

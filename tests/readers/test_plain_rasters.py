"""Plain rasters that rasterio does not read as they are."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import products, scenes

import tiledfusion as tf
from tiledfusion.readers.rasters.pixels import open_quietly


def test_opening_neither_warns_nor_touches_the_filters(tmp_path, monkeypatch):
    path = scenes.save(tmp_path / "pan.tif", scenes.counts()[0], **products.NOWHERE)
    with warnings.catch_warnings(), monkeypatch.context() as patch:
        warnings.simplefilter("error")
        patch.delattr(warnings, "catch_warnings")
        patch.delattr(warnings, "simplefilter")
        with open_quietly(path) as dataset:
            assert dataset.transform.is_identity


def vrt(path, *layers, has_alpha=False):
    """One band for each (row, column) array, in that array's type."""
    types, bands = {"uint8": "Byte", "uint16": "UInt16", "float32": "Float32"}, ""
    for number, layer in enumerate(layers, 1):
        file = scenes.save(path.with_suffix(f".{number}.tif"), layer[None], **products.NOWHERE)
        source = products.tag("SimpleSource", products.tags(SourceFilename=file, SourceBand=1))
        colour = products.tags(ColorInterp="Alpha") * (has_alpha and number == len(layers))
        kind = types[layer.dtype.name]
        bands += products.tag("VRTRasterBand", colour, source, dataType=kind, band=number)
    height, width = layers[0].shape
    path.write_text(products.tag("VRTDataset", bands, rasterXSize=width, rasterYSize=height))
    return path


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_bands_of_several_types(tmp_path, dtype):
    pan, ms = scenes.counts()
    alpha = np.full(pan.shape[1:], 255, "uint8")
    alpha[:5] = 0
    layers = [(ms[0] // 16).astype("uint8"), ms[1], (ms[2] + 0.5).astype(dtype)]
    opened_pan, opened_ms = tf.open_scene(
        vrt(tmp_path / "pan.vrt", pan[0].astype(dtype), alpha, has_alpha=True),
        vrt(tmp_path / "ms.vrt", *layers),
    )
    assert_array_equal(opened_pan, np.where(alpha, pan, np.nan))
    assert opened_ms.dtype == dtype
    assert_array_equal(opened_ms, layers)

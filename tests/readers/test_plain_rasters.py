"""Plain rasters that rasterio does not read as they are."""

import warnings

from support import products, scenes

from tiledfusion.readers.rasters.pixels import open_quietly


def test_opening_neither_warns_nor_touches_the_filters(tmp_path, monkeypatch):
    path = scenes.save(tmp_path / "pan.tif", scenes.counts()[0], **products.NOWHERE)
    with warnings.catch_warnings(), monkeypatch.context() as patch:
        warnings.simplefilter("error")
        patch.delattr(warnings, "catch_warnings")
        patch.delattr(warnings, "simplefilter")
        with open_quietly(path) as dataset:
            assert dataset.transform.is_identity

"""Readers of a Zarr store get the physical values of packed integers."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose
from support import acquisitions

import tiledfusion as tf


@pytest.fixture
def ms(tmp_path):
    return tf.open_scene(acquisitions.landsat(tmp_path / "scene"))[1]


@pytest.mark.parametrize("dtype", ["uint16", "int16"])
def test_xarray_and_gdal_read_reflectance(dtype, ms, tmp_path):
    store = tf.write(tf.to_units(ms, "reflectance", dtype=dtype), tmp_path / "out.zarr")
    red = list(ms.band).index("red")
    expected = (ms[red].to_numpy() * 4e-5 - 0.001) / 0.5
    decoded = xr.open_zarr(store, decode_coords="all").fused
    with rasterio.open(store) as file:
        by_gdal = file.read(red + 1) * file.scales[red] + file.offsets[red]
    for values in by_gdal, decoded[red], tf.to_units(decoded, "reflectance")[red]:
        assert_allclose(values, expected, atol=1.1e-4)


def test_counts_are_read_as_counts(ms, tmp_path):
    assert np.array_equal(xr.open_zarr(tf.write(ms, tmp_path / "out.zarr")).fused, ms)


def test_a_scale_for_each_band_gets_a_notice(ms, tmp_path):
    with pytest.warns(tf.TiledFusionWarning, match="differ in scale or offset"):
        store = tf.write(tf.to_units(ms, "radiance", dtype="uint16"), tmp_path / "out.zarr")
    stored = xr.open_zarr(store).fused
    errors = (stored * stored.scale + stored.offset).to_numpy() - tf.to_units(ms, "radiance").data
    assert (abs(errors).max(axis=(1, 2)) <= 0.501 * stored.scale.to_numpy()).all()

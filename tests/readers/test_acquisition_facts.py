from datetime import UTC, datetime

import pytest
import rioxarray
import xarray as xr
from support import acquisitions, products

import tiledfusion as tf
from tiledfusion.readers.opening import open_image
from tiledfusion.scene.labelling.acquisition import Facts, facts_of


def facts_in(folder):
    return facts_of(tf.open_scene(folder)[1])


def test_dimap_gives_the_centre_s_values(tmp_path):
    facts = facts_in(acquisitions.dimap(tmp_path))
    assert facts.time == datetime(2024, 7, 5, 10, 45, 12, 500000, UTC)
    assert (facts.satellite, facts.sun_elevation, facts.sun_azimuth) == ("PHR", 30, 150)
    assert (facts.off_nadir, facts.incidence) == (13.5, 15)
    assert facts.bands["red"].solar_irradiance == 1594


def test_maxar(tmp_path):
    facts = facts_in(acquisitions.maxar(tmp_path))
    assert facts.time == datetime(2018, 1, 3, 2, 26, 4, 250000, UTC)
    assert (facts.satellite, facts.sun_elevation, facts.height) == ("WV03", 30, 30)
    assert (facts.off_nadir, facts.incidence, facts.view_azimuth) == (23.7, 26.3, 98)


def test_landsat(tmp_path):
    facts = facts_in(acquisitions.landsat(tmp_path))
    assert facts.time == datetime(2024, 3, 1, 10, 45, 12, 123456, UTC)
    assert (facts.satellite, facts.sun_azimuth) == ("LANDSAT_9", 152.5)
    assert facts.bands["red"].reflectance_at_zenith == (4e-5, -0.001)


def test_a_malformed_fact_is_unknown_and_stops_nothing(tmp_path):
    products.edit(acquisitions.dimap(tmp_path), "DIM_*", r"30\.0(?=</SUN)|2024-07", "n/a")
    facts = facts_in(tmp_path)
    assert (facts.time, facts.sun_elevation, facts.sun_azimuth) == (None, None, 150)


def test_a_later_format_is_refused():
    with pytest.raises(tf.InputError, match="format 2"):
        Facts.from_json('{"format": 2}')


def test_the_facts_survive_fusion_selection_and_files(tmp_path):
    pan, ms = tf.open_scene(acquisitions.dimap(tmp_path / "order", ms_corner=(0, 0)))
    fused = tf.pansharpen(pan, ms, "brovey", shift="none", sigma=1.7).sel(band=["nir", "green"])
    tiff, store = (tf.write(fused, tmp_path / name) for name in ("out.tif", "out.zarr"))
    reopened = open_image(tiff).to_array(), rioxarray.open_rasterio(tiff), xr.open_zarr(store).fused
    for image in (fused, *reopened):
        assert facts_of(image[1:]) == facts_of(ms)

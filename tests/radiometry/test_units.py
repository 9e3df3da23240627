import math
from dataclasses import replace
from datetime import UTC, datetime

import dask
import numpy as np
import pytest
import rasterio
import rioxarray
from numpy.testing import assert_allclose, assert_array_equal
from support import acquisitions, products
from support.scenes import counts

import tiledfusion as tf
from tiledfusion.radiometry.lines import sun_distance
from tiledfusion.scene.labelling.acquisition import facts_of


def ms_of(folder):
    return tf.open_scene(folder)[1]


def red(image):
    return image.sel(band="red").to_numpy().astype(float)


def set_dimap_level(folder, level):
    element = products.tags(RADIOMETRIC_PROCESSING=level)
    products.edit(folder, "DIM_*", "(?=</Product_Settings>)", element)


@pytest.mark.parametrize(
    ("month", "day", "distance"), [(1, 3, 0.98331), (4, 4, 1.0002), (7, 5, 1.01673)]
)
def test_the_sun_s_distance_in_2024(month, day, distance):
    assert sun_distance(datetime(2024, month, day, 12, tzinfo=UTC)) == pytest.approx(distance, 2e-4)


def test_dimap_by_hand(tmp_path):
    ms = ms_of(acquisitions.dimap(tmp_path))
    radiance = red(ms) / 11
    assert_allclose(red(tf.to_units(ms, "radiance")), radiance, 1e-6)
    reflectance = tf.to_units(ms, "reflectance")
    assert reflectance.dtype == np.float32
    assert_allclose(red(reflectance), math.pi * radiance * 1.01673**2 / (1594 * 0.5), 2e-4)


def test_landsat_by_hand(tmp_path):
    ms = ms_of(acquisitions.landsat(tmp_path)).chunk(band=1)
    assert_allclose(red(tf.to_units(ms, "radiance")), red(ms) * 0.04 - 60.5, atol=1e-4)
    assert_allclose(red(tf.to_units(ms, "reflectance")), (red(ms) * 4e-5 - 0.001) / 0.5, atol=1e-7)


def test_maxar_by_hand(tmp_path):
    ms = ms_of(acquisitions.maxar(tmp_path))
    radiance = 0.969 * red(ms) * 0.01 / 0.05 - 4.579
    assert_allclose(red(tf.to_units(ms, "radiance")), radiance, 1e-5)
    expected = math.pi * radiance * 0.98328**2 / (1535.33 * 0.5)
    assert_allclose(red(tf.to_units(ms, "reflectance")), expected, 2e-4)


def test_a_maxar_satellite_without_a_table(tmp_path):
    ms = ms_of(acquisitions.maxar(tmp_path, "XX01"))
    with pytest.warns(tf.TiledFusionWarning, match="adjustment"):
        assert_allclose(red(tf.to_units(ms, "radiance")), red(ms) * 0.2, 1e-6)
    with pytest.raises(tf.InputError, match=r"XX01.*solar irradiance"):
        tf.to_units(ms, "reflectance")


@pytest.mark.filterwarnings("error::tiledfusion.TiledFusionWarning")
def test_legion_by_hand(tmp_path):
    ms = ms_of(acquisitions.maxar(tmp_path, "LG02"))
    assert_allclose(red(tf.to_units(ms, "radiance")), red(ms) * 0.2, 1e-6)
    expected = math.pi * red(ms) * 0.2 * 0.98328**2 / (1552.11 * 0.5)
    assert_allclose(red(tf.to_units(ms, "reflectance")), expected, 2e-4)


def test_landsat_7_without_reflectance_gains(tmp_path):
    products.edit(acquisitions.landsat(tmp_path), "*.txt", "LANDSAT_9", "LANDSAT_7")
    products.edit(tmp_path, "*.txt", "REFLECTANCE_", "OTHER_")
    products.edit(tmp_path, "*.txt", "2024-03-01", "2024-07-05")
    ms = ms_of(tmp_path)
    expected = math.pi * (red(ms) * 0.03 - 60.5) * 1.01673**2 / (1533 * 0.5)
    assert_allclose(red(tf.to_units(ms, "reflectance")), expected, 2e-4, 1e-6)


def test_airbus_reflectance_gets_its_haze_back(tmp_path):
    folder = acquisitions.dimap(tmp_path)
    white = 1594 * 0.5 / (math.pi * 1.01673**2)  # the radiance of a reflectance of 1, in red
    terms = products.tags(GAIN=1 / white, BIAS=0.02 * white)
    products.edit(folder, "DIM_*_MS_*", r"<GAIN>11.0</GAIN>\s*<BIAS>0</BIAS>", terms)
    set_dimap_level(folder, "REFLECTANCE")
    entries = "".join(
        products.tag("Band_Reflectance", products.tags(BAND_ID=band, GAIN=10000, BIAS=0))
        for band in acquisitions.IRRADIANCES
    )
    products.edit(folder, "DIM_*", "(?=</Band_Measurement_List>)", entries)
    ms = ms_of(folder)
    expected = red(ms) / 10000 + 0.02
    reflectance = tf.to_units(ms, "reflectance")
    assert_allclose(red(reflectance), expected, 2e-4)
    assert_allclose(red(tf.to_units(ms, "radiance")), expected * white, 1e-6)
    assert_array_equal(tf.to_units(reflectance, "reflectance"), reflectance)
    assert_array_equal(tf.to_units(reflectance, "counts", dtype="uint16"), ms)

    # Earlier releases stored the product's own values, and called them converted.
    facts = replace(facts_of(ms), converted_to="reflectance")
    with rasterio.open(tf.write(ms, tmp_path / "earlier.tif"), "r+") as file:
        for index in file.indexes:
            file.update_tags(index, tiledfusion_acquisition=facts.to_json())
    assert_allclose(red(tf.to_units(tmp_path / "earlier.tif", "reflectance")), expected, 2e-4)


def test_surface_reflectance_is_kept(tmp_path):
    pan, bands = counts(ratio=2)
    products.scenes.save(products.landsat_level_2(tmp_path / "landsat", bands), pan)
    ms = ms_of(tmp_path / "landsat")
    assert_allclose(red(tf.to_units(ms, "reflectance")), red(ms) * 2.75e-5 - 0.2, 1e-6)
    with pytest.raises(tf.InputError, match="surface reflectance"):
        tf.to_units(ms, "radiance")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "files", "old", "new", "message"),
    [
        ("dimap", "DIM_*", "Band_Solar_Irradiance", "Other", "Band_Solar_Irradiance"),
        ("dimap", "DIM_*", "Located_Geo", "Other", "TIME and the centre's SUN_ELEVATION"),
        (
            "dimap",
            "DIM_*",
            "(?=</Product_Settings>)",
            products.tags(RADIOMETRIC_PROCESSING="DISPLAY"),
            "stretched for display",
        ),
        ("landsat", "*.txt", "REFLECTANCE_MULT", "OTHER", "REFLECTANCE_MULT"),
        ("landsat", "*.txt", "SUN_ELEVATION = ", "SUN_ELEVATION = -", "above the horizon"),
        ("maxar", "*.IMD", "meanSunEl", "other", "meanSunEl"),
        ("maxar", "*.IMD", "^", 'radiometricEnhancement = "ACOMP";\n', "surface reflectance"),
        ("maxar", "*.IMD", "^", 'radiometricEnhancement = "DRA";\n', "stretched for display"),
    ],
)
def test_an_error_names_what_is_missing(tmp_path, family, files, old, new, message):
    products.edit(getattr(acquisitions, family)(tmp_path), files, old, new)
    with pytest.raises(tf.InputError, match=message):
        tf.to_units(ms_of(tmp_path), "reflectance")


def test_plain_arrays_and_unknown_units_are_refused():
    with pytest.raises(tf.InputError, match="gain"):
        tf.to_units(counts()[1], "radiance")
    with pytest.raises(tf.InputError, match="counts, radiance, reflectance"):
        tf.to_units(counts()[1], "kelvin")


def test_conversions_compose_and_are_lazy(tmp_path):
    ms = ms_of(acquisitions.maxar(tmp_path))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        radiance, reflectance = (tf.to_units(ms, units) for units in ("radiance", "reflectance"))
    assert_array_equal(tf.to_units(radiance, "radiance"), radiance)
    assert_array_equal(tf.to_units(reflectance, "reflectance"), reflectance)
    assert_allclose(tf.to_units(radiance, "reflectance"), reflectance, 1e-5)
    back = tf.to_units(reflectance, "counts", dtype="uint16")
    assert_array_equal(back, ms)
    assert_array_equal(back.scale, ms.scale)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "uint32"])
@pytest.mark.parametrize("units", ["radiance", "reflectance"])
def test_integers_are_scaled_to_fit_and_the_file_says_how(tmp_path, units, dtype):
    ms = ms_of(acquisitions.landsat(tmp_path / "scene")).load()
    ms[:, 0, :2] = [0, 1]  # nodata, and a value below zero
    exact = tf.to_units(ms, units).to_numpy()
    path = tf.write(tf.to_units(ms, units, dtype=dtype), tmp_path / "out.tif")
    with rasterio.open(path) as file:
        stored = file.read(masked=True)
        scales, offsets = (np.reshape(terms, (-1, 1, 1)) for terms in (file.scales, file.offsets))
    assert stored.dtype == dtype
    assert_array_equal(stored.mask, np.isnan(exact))
    assert (abs(stored * scales + offsets - exact) <= 0.51 * scales + 1e-6 * abs(exact)).all()
    if dtype == "uint16" and units == "reflectance":
        assert set(scales.ravel()) == {1e-4}
        for decode in (False, True):
            reopened = rioxarray.open_rasterio(path, mask_and_scale=decode)
            assert_allclose(tf.to_units(reopened, units), exact, atol=6e-5)


def test_a_fused_image_is_written_as_floats(tmp_path):
    pan, ms = tf.open_scene(acquisitions.dimap(tmp_path / "order", ms_corner=(0, 0)))
    fused = tf.pansharpen(pan, ms, "brovey", shift="none", sigma=1.7)
    radiance = tf.to_units(fused.sel(band=["nir", "red"]), "radiance")
    with rasterio.open(tf.write(radiance, tmp_path / "out.tif")) as file:
        assert (file.scales, file.units[0], file.crs) == ((1, 1), "W m-2 sr-1 um-1", pan.rio.crs)
        assert_allclose(file.read(2), red(fused) / 11, 1e-6)

"""Whatever was done to an array, its file holds what it means, or there is a clear error."""

import os
import random

import dask
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import acquisitions, scenes
from support.scenes import KNOWN

import tiledfusion as tf
from tiledfusion.geometry.window import Window
from tiledfusion.mapping.terrain.sources import HeightSources

CHAINS = int(os.environ.get("TILEDFUSION_TEST_CHAINS", "40"))
STATES = {
    "lazy": lambda image: image.copy(),
    "computed": lambda image: image.compute(),
    "persisted": lambda image: image[:, 1:].persist(),
}
in_each_state = pytest.mark.parametrize("state", STATES.values(), ids=STATES)


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    return tf.open_scene(acquisitions.landsat(tmp_path_factory.mktemp("labels") / "scene"))


@pytest.fixture(scope="module")
def fused(opened):
    return tf.pansharpen(*opened, "brovey", tile=64, **KNOWN)


def physical(path):
    with rasterio.open(path) as file:
        scales, offsets = (np.reshape(terms, (-1, 1, 1)) for terms in (file.scales, file.offsets))
        return file.read(masked=True).astype(float).filled(np.nan) * scales + offsets


def clipped(image):
    left, bottom, right, top = image.rio.bounds()
    corners = [(left, top), (right, top), (left, bottom), (left, top)]
    return image.rio.clip([{"type": "Polygon", "coordinates": [corners]}])


def halved_in_place(image):
    image = image.astype("float32") if image.dtype.kind != "f" else image.copy()
    image /= 2
    return image


def stack(block):
    """Named as one of dask's functions that only move values."""
    return block / 10_000


def through_a_function(image):
    is_lazy = image.chunks is not None
    return image.copy(data=image.data.map_blocks(stack) if is_lazy else stack(image.data))


def with_first_band_tripled(image):
    image = image.astype("float32").copy()
    image[0] = image[0] * 3
    return image


KEEPING = {
    "slice": lambda image: image[:, 3:, 2:-1],
    "reverse bands": lambda image: image[::-1],
    "pick bands": lambda image: image.isel(band=[-1, 0, 1][: len(image)]),
    "split and join": lambda image: xr.concat([image[1:], image[:1]], "band"),
    "transpose": lambda image: image.transpose("x", "band", "y").transpose("band", "y", "x"),
    "clip to a shape": clipped,
    "mask": lambda image: image.where(image.x > image.x[2]),
    "float64": lambda image: image.astype(float),
    "chunk": lambda image: image.chunk(band=1, y=50, x=37),
    "compute": lambda image: image.compute(),
    "persist": lambda image: image.persist(),
    "copy": lambda image: image.copy(),
}
CHANGING = {
    "gain": lambda image: image * image["scale"] + image["offset"] + 7,
    "add": lambda image: image + 100.0,
    "in place": halved_in_place,
    "ufunc": lambda image: np.sqrt(abs(image)),
    "data": lambda image: image.copy(data=np.log1p(abs(image.data))),
    "function": through_a_function,
    "one band": with_first_band_tripled,
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(CHAINS))
def test_a_chain_of_operations_is_written_as_what_it_means(seed, opened, fused, out):
    choose = random.Random(seed)
    start = choose.choice([opened[1], fused, tf.to_units(fused, "radiance", dtype="uint16")])
    steps = choose.choices([*KEEPING, *KEEPING, "compute", *CHANGING], k=choose.randint(1, 5))
    image = start
    for step in steps:
        image = (KEEPING | CHANGING)[step](image)
    is_changed = bool(CHANGING.keys() & steps)
    names, values = tuple(image["band"].to_numpy()), image.to_numpy().astype(float)
    values[values == image.attrs.get("_FillValue")] = np.nan
    scale, offset = (
        start[key].sel(band=list(names)).to_numpy()[:, None, None] for key in ("scale", "offset")
    )
    ending = choose.choice(["write", "write", "to_raster", "to_units", "stretch"])
    print(steps, ending)

    if ending == "stretch":
        picture = tf.stretch(image, [1, 2, 3])
        tf.write(picture, out)
        for band, shown in zip(values, scenes.read(out), strict=False):
            band, shown = band[shown > 0], shown[shown > 0]
            assert (np.diff(shown[np.argsort(band)].astype(int)) >= 0).all()
            assert len(np.unique(shown)) > 30
    elif ending == "to_raster":
        image.rio.to_raster(out)
        assert_allclose(physical(out), values, 1e-6)
    elif ending == "to_units" and is_changed:
        with pytest.raises(tf.InputError, match="changed after it was opened"):
            tf.to_units(image, "radiance")
        return
    elif is_changed:
        assert_allclose(physical(tf.write(image, out)), values, 1e-6)
    else:
        tf.write(tf.to_units(image, "radiance") if ending == "to_units" else image, out)
        assert_allclose(physical(out), values * scale + offset, atol=0.51 * scale.max())
    with rasterio.open(out) as file:
        assert file.crs == start.rio.crs
        assert_allclose(file.xy(0, 0), (image.x[0], image.y[0]), atol=1e-6, rtol=0)
        assert_allclose(file.res, np.abs(start.rio.resolution()))
        if ending != "stretch":
            assert file.descriptions == ((None,) * len(names) if ending == "to_raster" else names)
            assert any(file.units) == (ending != "to_raster" and not is_changed)


@in_each_state
def test_radiance_by_hand_is_not_scaled_again(state, fused, out):
    radiance = state(fused * fused["scale"] + fused["offset"])
    assert_allclose(physical(tf.write(radiance, out)), radiance, 1e-6)


@in_each_state
def test_an_index_has_no_unit(state, fused, out):
    image = state(tf.to_units(fused, "reflectance"))
    nir, red = image.sel(band="nir"), image.sel(band="red")
    with rasterio.open(tf.write((nir - red) / (nir + red), out)) as file:
        assert file.units == (None,) and file.descriptions == (None,)


@in_each_state
@pytest.mark.parametrize("change", ["data", "in place", "function"])
def test_changed_values_get_their_own_stretch_and_type(change, state, fused, out):
    image = CHANGING[change](state(fused))
    assert len(np.unique(tf.stretch(image))) > 100
    assert_array_equal(scenes.read(tf.write(image, out)), image)


@in_each_state
def test_a_part_keeps_the_scene_s_stretch(state, fused):
    part = state(fused)[:, 70:, 70:]
    assert_array_equal(tf.stretch(part), tf.stretch(fused).sel(y=part.y, x=part.x))


@in_each_state
def test_rounded_and_limited_counts_keep_their_gain(state, fused, out):
    image = state(fused).clip(300, 900).round().astype("uint16")
    with rasterio.open(tf.write(image, out)) as file:
        assert_array_equal(file.scales, fused["scale"])


def test_an_assignment_to_a_lazy_result_is_seen(opened, out):
    image = tf.to_units(opened[1], "radiance", dtype="uint16")
    image[0] = image[0] // 2
    assert_array_equal(physical(tf.write(image, out)), image)


def test_a_lazy_array_is_judged_without_reading(fused):
    eager = ("compute", "persist", "chunk")  # `chunk` makes the coordinates lazy too
    images = [KEEPING[step](fused) for step in KEEPING if step not in eager]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        for image in [*images, fused.fillna(0), fused.copy(data=fused.data.rechunk(37))]:
            tf.to_units(image, "radiance")
        tf.stretch(fused * 2)


def test_joined_dates_keep_their_gain_unless_one_is_changed(opened, fused, tmp_path):
    other = tf.pansharpen(*opened, "cubic", tile=64, **KNOWN)
    for name, second, dtype in ("same", other, "uint16"), ("changed", other / 3, "float32"):
        store = tf.write(xr.concat([fused, second], "time"), tmp_path / f"{name}.zarr")
        stored = xr.open_zarr(store, mask_and_scale=False).fused
        assert stored.dtype == dtype
        assert ("scale" in stored.coords or "scale_factor" in stored.attrs) == (name == "same")


def test_a_converted_cube_keeps_its_unit_in_memory(opened, fused):
    other = tf.pansharpen(*opened, "cubic", tile=64, **KNOWN)
    other = other.assign_coords(time=other["time"] + np.timedelta64(1, "h"))
    cube = xr.concat([fused, other], "time", coords="all")
    counts = tf.to_units(tf.to_units(cube, "radiance").compute(), "counts")
    assert_allclose(counts, cube, atol=0.01)


def test_a_label_set_after_the_change_is_believed(fused, out):
    with rasterio.open(tf.write((fused / 2).assign_coords(scale=3.0, unit="K"), out)) as file:
        assert (file.scales[0], file.offsets[0], file.units[0]) == (3, 0, "K")


def test_an_image_that_cannot_be_compared_gets_a_notice(fused, out):
    coarse = fused.compute().coarsen(x=2, y=2, boundary="trim").mean()
    with pytest.warns(tf.TiledFusionWarning, match="cannot be compared"):
        assert_allclose(physical(tf.write(coarse, out)), coarse, 1e-6)


@in_each_state
def test_a_store_s_labels_do_not_outlive_arithmetic(state, fused, tmp_path, out):
    store = tf.write(fused, tmp_path / "fused.zarr")
    image = state(xr.open_zarr(store, decode_coords="all").fused)
    with rasterio.open(tf.write(image, out)) as file:
        assert_array_equal(file.scales, fused["scale"])
    radiance = image * image["scale"] + image["offset"]
    with pytest.warns(tf.TiledFusionWarning, match="its file's values"):
        assert_allclose(physical(tf.write(radiance, out, overwrite=True)), radiance, 1e-6)


@pytest.fixture
def decimetres(tmp_path):
    path = scenes.save(tmp_path / "dem.tif", scenes.counts()[0])
    with rasterio.open(path, "r+") as file:
        file.scales, file.units = [0.1], ["ft"]
    return path


@pytest.mark.parametrize("chunks", [None, 50])
@pytest.mark.parametrize("in_place", [False, True])
def test_rioxarrays_scale_does_not_outlive_arithmetic(chunks, in_place, decimetres, out):
    dem = rioxarray.open_rasterio(decimetres, chunks=chunks, masked=True)
    metres = dem.to_numpy()[0] * 0.03048
    window = Window.of(*metres.shape)

    def opened(array):
        return HeightSources(array, "DEM").under(array.rio.transform_bounds(4326))[0]

    assert_allclose(opened(dem.compute()).read(window), metres, 1e-6)
    assert_allclose(physical(tf.write(dem[:, 4:], out))[0], metres[4:] / 0.3048, 1e-6)
    with xr.set_options(keep_attrs=True):
        dem = dem.__imul__(0.03048) if in_place else dem * 0.03048
    with pytest.warns(tf.TiledFusionWarning, match="its file's values|taken as metres"):
        assert_allclose(opened(dem).read(window), metres, 1e-6)
        assert_allclose(physical(tf.write(dem, out, overwrite=True))[0], metres, 1e-6)


def test_a_fusion_of_rioxarrays_bands_loses_their_scale_in_arithmetic(files, out):
    with rasterio.open(files[1], "r+") as file:
        file.scales, file.descriptions = [0.5] * 4, list("abcd")
    fused = tf.pansharpen(*map(rioxarray.open_rasterio, files), "brovey", **KNOWN)[[2, 0]]
    with rasterio.open(tf.write(fused, out)) as file:
        assert (file.scales, file.descriptions) == ((0.5, 0.5), ("c", "a"))
    (fused / 2).rio.to_raster(out)
    assert_allclose(physical(out), fused / 2)
    assert_allclose(physical(tf.write(fused / 2, out, overwrite=True)), fused / 2)

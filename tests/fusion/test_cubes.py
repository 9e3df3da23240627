"""Cubes from the real odc-stac and stackstac give what the files of each date give."""

import json
import re

import numpy as np
import odc.stac
import pytest
import rasterio
import rioxarray
import stackstac
import xarray as xr
from support import scenes, stac
from support.stac import NAMES

import tiledfusion as tf
from tiledfusion.fusion.task import Job

QUICK = {"method": "lbf", **scenes.KNOWN}
SHIFTS = [(1.5, -1.0), (-1.0, 2.0)]  # of the first two dates; the third is empty

pytestmark = pytest.mark.filterwarnings("ignore:.*the date is nodata")


def with_odc(items, bands):
    return odc.stac.load(items, bands=bands, chunks={})


def with_stackstac(items, bands, **options):
    records = [item.to_dict() for item in items]
    return stackstac.stack(records, assets=bands, epsg=stac.EPSG, **options)


def loaded(load, items, **options):
    return load(items, ["pan"], **options), load(items, NAMES, **options)


def from_files(item):
    files = [item.assets[name].href for name in ("pan", *NAMES)]
    return tf.pansharpen(*tf.open_scene(*files), **QUICK)


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    folder = tmp_path_factory.mktemp("items")
    dates = [scenes.counts(shifts=shift) for shift in SHIFTS]
    dates.append([np.zeros_like(image) for image in dates[0]])
    return [stac.item(folder, day, *date) for day, date in enumerate(dates, 1)]


@pytest.fixture(params=[with_odc, with_stackstac])
def load(request):
    return request.param


def test_one_date_is_the_files_result(load, items, out):
    fused = tf.pansharpen(*loaded(load, items[:1]), **QUICK)
    assert scenes.largest_difference(fused, from_files(items[0])) < 0.01
    assert fused.name == "fused"
    with rasterio.open(tf.write(fused, out)) as file:
        assert (file.crs, file.transform) == (scenes.CRS, scenes.transform())
        assert file.descriptions == tuple(NAMES)


@pytest.mark.parametrize("xy_coords", ["topleft", "center"])
def test_slices_of_stackstac_stay_in_place(xy_coords, items):
    pan, ms = loaded(with_stackstac, items[:1], xy_coords=xy_coords)
    fused = tf.pansharpen(pan[..., 21:, 10:], ms[..., 2:, 1:], **QUICK)
    assert fused.rio.transform() == scenes.transform(1, (21, 10))
    assert fused.attrs["resolution"] == 0.5 and "spec" not in fused.attrs
    expected = from_files(items[0])[:, 21:, 10:]
    assert scenes.largest_difference(fused[:, 32:, 32:], expected[:, 32:, 32:]) < 0.5


def test_each_date_has_its_own_calibration(load, items):
    with pytest.warns(tf.TiledFusionWarning, match="2020-01-03.*the date is nodata"):
        *calibrations, empty = tf.calibrate(*loaded(load, items))
    assert empty is None
    for calibration, shift in zip(calibrations, SHIFTS, strict=True):
        assert np.allclose([band.shift for band in calibration.bands], shift, atol=0.3)


def test_a_cube_is_fused_and_stored_date_by_date(load, items, tmp_path):
    pan, ms = loaded(load, items)
    cube = tf.pansharpen(pan, ms, **QUICK)
    store = tf.write(cube, tmp_path / "cube.zarr", dtype="float32")
    stored = xr.open_zarr(store, decode_coords="all").fused
    assert (stored.rio.crs, stored.rio.transform()) == (scenes.CRS, scenes.transform())
    for result in (cube.compute(), stored.compute()):
        assert result.dims == ("time", "band", "y", "x")
        assert np.array_equal(result.time, ms.time) and list(result.band) == NAMES
        for date in (0, 1):
            assert scenes.largest_difference(result[date], from_files(items[date])) < 0.01
        assert result[2].isnull().all()


def test_computing_a_date_fuses_only_that_date(load, items, monkeypatch):
    cube = tf.pansharpen(*loaded(load, items[:2]), "lbf", sigma=1.7)
    fuse_tile, shifts = Job.__call__, []

    def recording(job, *arguments, **options):
        shifts.append(job.calibration.bands[0].shift)
        return fuse_tile(job, *arguments, **options)

    monkeypatch.setattr(Job, "__call__", recording)
    cube.isel(time=1).compute()
    assert shifts and np.allclose(shifts, SHIFTS[1], atol=0.3)


def test_a_geotiff_holds_one_date_with_its_record(items, out):
    cube = tf.pansharpen(*loaded(with_odc, items[:2]), "lbf")
    with pytest.raises(tf.InputError, match=r"2 dates.*\.zarr"):
        tf.write(cube, out)
    with rasterio.open(tf.write(cube.isel(time=1), out)) as file:
        record = json.loads(file.tags()["tiledfusion"])
    assert record["calibration"]["bands"][0]["shift"] == pytest.approx(SHIFTS[1], abs=0.3)


def test_a_date_is_never_a_band(items):
    pan, ms = loaded(with_odc, items[:2])
    with pytest.warns(tf.TiledFusionWarning, match="used for all dates"):
        cube = tf.pansharpen(pan.pan.isel(time=0), ms.red, **QUICK)
    assert (cube.sizes["time"], cube.sizes["band"]) == (2, 1)


def test_other_dates_are_refused(load, items):
    with pytest.raises(tf.InputError, match=r"2020-01-01.* where the MS has 2020-01-02"):
        tf.pansharpen(load(items[:2], ["pan"]), load(items[1:], NAMES))


def test_one_grid_is_refused_with_advice(items):
    dataset, array = (load(items, ["pan", *NAMES]) for load in (with_odc, with_stackstac))
    for images in (dataset.pan, dataset[NAMES]), (array.sel(band="pan"), array.sel(band=NAMES)):
        with pytest.raises(tf.InputError, match="Load them separately"):
            tf.pansharpen(*images)


def test_variables_of_an_undecoded_store_keep_the_crs(items, tmp_path):
    stores = tmp_path / "pan.zarr", tmp_path / "ms.zarr"
    for dataset, store in zip(loaded(with_odc, items[:1]), stores, strict=True):
        dataset.to_zarr(store, zarr_format=2)
    pan, ms = map(xr.open_zarr, stores)
    assert tf.pansharpen(pan.pan, ms[NAMES], **QUICK).rio.crs == scenes.CRS


def test_a_date_left_out_is_stored_as_nodata(tmp_path):
    images = scenes.pair(*scenes.counts())  # which declare no nodata
    calibrations = [tf.calibrate(*images, **scenes.KNOWN), None]
    cubes = [image.expand_dims(time=[0, 1]) for image in images]
    cube = tf.pansharpen(*cubes, "lbf", calibration=calibrations)
    stored = xr.open_zarr(tf.write(cube, tmp_path / "cube.zarr")).fused
    assert stored[0].notnull().all() and stored[1].isnull().all()


def test_the_recipes_of_the_docs(tmp_path, monkeypatch):
    """As in Landsat, the MS starts half of its pixel off the round numbers, and so does the pan."""
    corners, images = ((-0.5, -0.5), (-1, -1)), scenes.counts(ratio=2)
    items = [stac.item(tmp_path, day, *images, corners, scale=2e-5, offset=-0.1) for day in (1, 2)]
    monkeypatch.chdir(tmp_path)
    page = (scenes.ROOT / "docs" / "guides" / "xarray.md").read_text("utf-8")
    for recipe in re.findall(r"^```py\n(.*?)^```", page, re.M | re.S):
        exec(recipe, {"tf": tf, "items": items})
    expected = tf.pansharpen(*tf.open_scene(*(each.href for each in items[0].assets.values())))
    first = rioxarray.open_rasterio("first.tif")
    for result in xr.open_zarr("odc.zarr", decode_coords="all").fused[0], first:
        assert result.rio.transform() == scenes.transform(1, corners[0])
        assert scenes.largest_difference(result.to_numpy(), expected) <= 1

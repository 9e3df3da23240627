"""What users hold goes in, and the result works with their tools."""

import dask.array as da
import matplotlib
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from support import scenes
from support.scenes import KNOWN, counts, pair, sharpened

import tiledfusion as tf

NAMES = ["red", "green", "blue", "nir"]
FORMS = {
    "2-D pan": lambda pan, ms: (pan[0], ms),
    "odd chunks": lambda pan, ms: (pan.chunk(y=17, x=90), ms.chunk(band=3, y=5, x=31)),
    "transposed": lambda pan, ms: (pan.transpose("x", "y", "band"), ms.transpose("y", "x", "band")),
    "floats": lambda pan, ms: (pan.astype(float), ms.astype("float32")),
    "dataset": lambda pan, ms: (
        pan[0].to_dataset(name="pan"),
        ms.assign_coords(band=NAMES).to_dataset("band"),
    ),
    "a time axis": lambda pan, ms: (pan.expand_dims(time=[0]), ms.expand_dims(time=[0])),
    "other names": lambda pan, ms: (pan.rename(y="lat", x="lon"), ms.rename(band="wavelength")),
    "south up": lambda pan, ms: (pan, ms.isel(y=slice(None, None, -1))),
}


@pytest.fixture(scope="module")
def images():
    return pair(*counts())


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_input(form, images):
    fused = tf.pansharpen(*FORMS[form](*images), tile=64)
    assert fused.dims == ("band", "y", "x") and isinstance(fused.data, da.Array)
    assert (fused.rio.crs, fused.rio.transform()) == (scenes.CRS, scenes.transform())
    assert np.array_equal(fused, sharpened(images, tile=64))


def test_bare_arrays(images):
    with pytest.warns(tf.TiledFusionWarning, match="assumed aligned"):
        fused = sharpened([xr.DataArray(images[0].data[0]), xr.DataArray(images[1].data)])
    assert np.array_equal(fused, sharpened(images))


def test_other_things_are_refused(images):
    with pytest.raises(tf.InputError, match="must be an xarray"):
        tf.pansharpen("pan.tif", "ms.tif")
    with pytest.raises(tf.InputError, match="select one image"):
        tf.pansharpen(images[0], images[1].expand_dims(angle=[0, 1]))


def test_masked_and_unmasked_files_agree(tmp_path, out):
    pan, ms = counts()
    pan[:, :30], ms[:, :, :4] = 0, 0
    files = scenes.save_pair(tmp_path, pan, ms, nodata=0)
    expected = scenes.read(tf.write(tf.pansharpen(*tf.open_scene(*files)), out))
    for options in ({"masked": True}, {"chunks": True}, {"masked": True, "chunks": 40}):
        fused = tf.pansharpen(*(rioxarray.open_rasterio(path, **options) for path in files))
        written = scenes.read(tf.write(fused, out, overwrite=True))
        assert written.dtype == "uint16" and np.array_equal(written, expected)


@pytest.mark.parametrize("profile", ["map", "rotated", "rpcs"])
def test_slices_know_where_they_are(profile, tmp_path, out):
    def place(ratio):
        if profile == "rpcs":
            return {"crs": None, "transform": None, "rpcs": scenes.rpcs(ratio)}
        return {"transform": scenes.transform(ratio, degrees=30 * (profile == "rotated"))}

    both = zip(counts(256), (1, 4), strict=True)
    pan, ms = tf.open_scene(*(scenes.save(tmp_path / f"{r}.tif", x, **place(r)) for x, r in both))
    calibration = tf.calibrate(pan, ms, **KNOWN)
    whole = tf.pansharpen(pan, ms, calibration=calibration)
    part = tf.pansharpen(pan[:, 41:, 22:230], ms[:, 3:, 2:], calibration=calibration)
    assert np.abs(part - whole).to_numpy()[:, 40:, 40:-40].max() < 0.5
    with rasterio.open(tf.write(part, out)) as file:
        if profile == "rpcs":
            assert (file.rpcs.line_off, file.rpcs.samp_off) == (200 - 41, 200 - 22)
        else:
            degrees = 30 * (profile == "rotated")
            assert file.transform.almost_equals(scenes.transform(1, (41, 22), degrees))


def test_rioxarrays_own_rpc_images(tmp_path, out):
    paths = [
        scenes.save(tmp_path / f"{r}.tif", x, crs=None, transform=None, rpcs=scenes.rpcs(r))
        for x, r in zip(counts(), (1, 4), strict=True)
    ]
    fused = tf.pansharpen(*map(rioxarray.open_rasterio, paths))
    assert np.array_equal(fused, sharpened(tf.open_scene(*paths)))
    with rasterio.open(tf.write(fused, out)) as file:
        assert file.rpcs.line_off == 200 and file.crs is None


def test_the_result_works_with_xarrays_tools(images, tmp_path):
    pan, ms = images
    ms = ms.assign_coords(band=NAMES, wavelength=("band", [650, 560, 490, 840]))
    fused = tf.pansharpen(pan, ms.assign_attrs(sensor="ours"), tile=64)
    assert fused.attrs["sensor"] == "ours" and fused.sel(band="nir").wavelength == 840
    assert fused.x.equals(pan.x) and fused.y.equals(pan.y)

    matplotlib.use("agg")
    assert fused.sel(band=NAMES[:3]).plot.imshow(robust=True).get_array().shape[:2] == (128, 128)
    assert fused.rio.reproject("EPSG:4326").mean() == pytest.approx(fused.mean().values, rel=0.01)
    fused.to_dataset(name="sharp").to_zarr(tmp_path / "own.zarr", zarr_format=2)
    again = xr.open_zarr(tmp_path / "own.zarr", decode_coords="all").sharp
    assert np.array_equal(again, fused) and again.rio.crs == scenes.CRS
    fused.rio.to_raster(tmp_path / "own.tif")
    assert np.array_equal(scenes.read(tmp_path / "own.tif"), fused)


def test_dtype_gives_integers_with_a_nodata_value():
    pan, ms = counts()
    pan[:, :9] = 0
    floats, whole = (tf.pansharpen(*pair(pan, ms, nodata=0), dtype=t) for t in (None, "uint16"))
    assert whole.rio.nodata == 0
    assert np.array_equal(whole, np.rint(floats.clip(1)).fillna(0))


def test_plain_arrays(images):
    pan, ms = counts()
    for plain in (pan, ms), (pan[0], np.moveaxis(ms, 0, -1)):
        with pytest.warns(tf.TiledFusionWarning, match="assumed aligned"):
            assert np.array_equal(sharpened(plain), sharpened(images))


def test_coordinates_that_name_corners(images):
    def at_corners(image, ratio):
        place = scenes.transform(ratio)
        corners = {"y": image.y.data - place.e / 2, "x": image.x.data - place.a / 2}
        attributes = {"crs": scenes.CRS, "transform": place}
        return xr.DataArray(image.data, corners, image.dims, attrs=attributes)

    fused = tf.pansharpen(*map(at_corners, images, (1, 4)), **KNOWN)
    assert (fused.rio.crs, fused.rio.transform()) == (scenes.CRS, scenes.transform())
    assert np.array_equal(fused, sharpened(images, **KNOWN))


def test_a_crs_that_was_left_behind_gets_a_notice(images):
    bare = [x.drop_vars("spatial_ref").assign_attrs(grid_mapping="spatial_ref") for x in images]
    with pytest.warns(tf.TiledFusionWarning, match='decode_coords="all"'):
        tf.pansharpen(*bare, **KNOWN)


@pytest.mark.parametrize("bands", [NAMES[::-1], NAMES[:3], "nir"])
def test_to_raster_names_no_band_wrongly(bands, images, out):
    fused = tf.pansharpen(images[0], images[1].assign_coords(band=NAMES), "lbf", **KNOWN)
    fused.sel(band=bands).rio.to_raster(out)
    with rasterio.open(out) as file:
        assert not any(file.descriptions)


def test_an_edited_calibration_is_matched_by_name():
    pan, ms = pair(*counts(shifts=scenes.SHIFTS))
    ms = ms.assign_coords(band=NAMES)
    calibration = tf.calibrate(pan, ms, shift=scenes.SHIFTS, sigma=1.7)

    def fused_with_nir_named(name):
        record = calibration.select([2, 1, 0, 3]).to_dict()
        record["bands"][3]["name"] = name
        return sharpened((pan, ms), "brovey", calibration=tf.Calibration.from_dict(record))

    expected = sharpened((pan, ms), "brovey", calibration=calibration)
    assert np.array_equal(fused_with_nir_named("NIR"), expected)
    with pytest.raises(tf.InputError, match="one entry for nir"):
        fused_with_nir_named("nri")

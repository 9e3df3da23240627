import json

import dask
import matplotlib
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal
from support import acquisitions, scenes, skies

import tiledfusion as tf

NATURAL = ["red", "green", "blue"]


def image_of(pixels, **options):
    return scenes.labelled(pixels[:3], **options).assign_coords(band=NATURAL)


@pytest.fixture
def fused(tmp_path):
    pan, ms = tf.open_scene(acquisitions.dimap(tmp_path, ms_corner=(0, 0)))
    return tf.pansharpen(pan, ms, "brovey", tile=64, **scenes.KNOWN)


def test_it_is_lazy_natural_colour(fused):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        picture = tf.stretch(fused[::-1])
    assert (picture.dtype, picture.band.values.tolist()) == (np.uint8, NATURAL)
    assert "scale" not in picture.coords
    assert 90 < np.median(picture) < 150
    order = np.argsort(fused[0].to_numpy(), axis=None)
    assert (np.diff(picture[0].to_numpy().ravel()[order].astype(int)) >= 0).all()
    assert_array_equal(tf.stretch(picture), picture)
    with pytest.raises(tf.InputError, match="stretched for display"):
        tf.to_units(picture, "radiance")


def test_a_window_a_map_and_other_units_get_the_scene_s_curve(fused):
    whole, corner = tf.stretch(fused).to_numpy().astype(int), np.s_[:, :24, :24]
    assert_array_equal(tf.stretch(fused[corner]), whole[corner])
    for dtype in ("float32", "uint16"):
        converted = tf.to_units(fused[corner], "reflectance", dtype=dtype)
        assert abs(tf.stretch(converted).to_numpy() - whole[corner]).max() <= 1
    mapped = tf.orthorectify(fused[corner], resolution=fused.rio.resolution()[0])
    assert abs(tf.stretch(mapped).to_numpy() - whole[corner]).max() <= 1


def test_an_image_changed_in_place_gets_its_own_curve(fused):
    fused /= 10000
    assert 90 < np.median(tf.stretch(fused)) < 150


def test_the_bands_given_are_shown_in_their_order(fused, out):
    picture = tf.stretch(fused, ["nir", "red", 2])
    with rasterio.open(tf.write(picture, out)) as file:
        assert [colour.name for colour in file.colorinterp] == NATURAL
        assert np.corrcoef(file.read(1).ravel(), fused[3].to_numpy().ravel())[0, 1] > 0.95
    with pytest.raises(tf.InputError, match="three bands"):
        tf.stretch(fused, [1, 2])
    with pytest.raises(tf.InputError, match="--bands"):
        tf.stretch(scenes.ground())


@pytest.mark.parametrize(("size", "grain"), [(14, 3), (4, 1)], ids=["sheets", "puffs"])
@pytest.mark.parametrize("share", [0.03, 0.4, 0.7])
def test_cloud_does_not_darken_the_land(share, size, grain):
    ground = 0.3 * scenes.ground(256)
    cover = skies.cover_of(ground.shape[1:], share, size)
    cloudy = ground + cover * (3500 + 250 * skies.smooth_noise(cover.shape, grain, 1) - ground)
    clear, clouded = (tf.stretch(image_of(pixels)).to_numpy() for pixels in (ground, cloudy))
    assert np.median(clouded[:, cover == 0]) == pytest.approx(np.median(clear), abs=20)
    assert clouded[:, cover > 0.8].min() > 200
    assert clouded[0, cover == 1].std() > 1


@pytest.mark.parametrize(("fill", "nodata"), [(0, 0), (0, None), (9999, None), (np.nan, None)])
def test_a_collar_marked_or_not_changes_little(fill, nodata):
    ground = scenes.ground(256) + 3000
    collared = np.pad(ground, ((0, 0), (150, 0), (60, 0)), constant_values=fill)
    picture = tf.stretch(image_of(collared, nodata=nodata)).to_numpy()
    assert abs(picture[:, 150:, 60:] - tf.stretch(image_of(ground)).astype(int)).mean() < 4
    is_marked = nodata is not None or np.isnan(fill)
    assert_array_equal(picture == 0, is_marked & ~(collared[:3] > 0))


def test_limits_are_black_and_white_in_the_image_s_own_values():
    ramp = np.tile(np.arange(0, 1201, 10.0), (3, 2, 1))
    picture = tf.stretch(ramp, limits=[(100, 1100), (0, 600), (600, 1200)]).to_numpy()[:, 0]
    for band, (low, high) in zip(picture, [(10, 110), (0, 60), (60, 120)], strict=True):
        assert (band[: low + 1] == 1).all() and (band[high:] == 255).all()
        assert (np.diff(band[low : high + 1].astype(int)) > 0).all()
    for other in (ramp.astype("uint16"), ramp.astype("float32")):
        assert_array_equal(tf.stretch(other, limits="3,997"), tf.stretch(ramp, limits=(3, 997)))


def test_a_recorded_curve_keeps_its_bytes():
    """By the formula of the guide, worked out apart."""
    shares = np.linspace(0, 1, 41)
    steep = shares / (shares**1.7 + 0.05**1.7) ** (1 / 1.7)
    curve = {"format": 1, "limits": [[0, 1]] * 3, "knee": 0.05, "units": "counts"}
    earlier = xr.DataArray(attrs={"tiledfusion": json.dumps({"curve": curve})})
    expected = 1 + 254 * (0.3 * shares + 0.7 * steep / steep[-1])
    assert abs(tf.stretch(shares[None], limits=earlier).to_numpy() - expected).max() < 0.6
    for change, words in [({"format": 2}, "later release"), ({"knee": 0}, "damaged")]:
        earlier.attrs["tiledfusion"] = json.dumps({"curve": curve | change})
        with pytest.raises(tf.InputError, match=words):
            tf.stretch(shares[None], limits=earlier)


def test_a_lazy_picture_gives_its_curve_to_another(fused, out):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        first = tf.stretch(fused)
        alike = tf.stretch(fused.where(fused.x < fused.x[40], 9000), limits=first)
    assert_array_equal(alike[:, :, :40], first[:, :, :40])
    with pytest.raises(tf.InputError, match="in counts, but this image holds reflectance"):
        tf.stretch(tf.to_units(fused, "reflectance"), limits=first)
    given = tf.stretch(fused, limits=(0, 3000))
    assert_array_equal(tf.stretch(fused, limits=tf.write(given, out)), given)


def test_write_records_a_measured_stretch(out):
    picture = tf.stretch(image_of(scenes.ground()))
    again = tf.stretch(scenes.ground()[:3, :20], limits=tf.write(picture, out))
    assert_array_equal(again, picture[:, :20])


def test_constant_empty_and_tiny_images():
    assert not tf.stretch(np.full((3, 20, 20), np.nan)).any()
    assert tf.stretch(np.full((3, 20, 20), 7)).all()
    assert tf.stretch(np.arange(2.0).reshape(1, 2)).shape == (3, 1, 2)


@pytest.mark.slow
def test_a_large_image_is_sampled_in_a_bounded_number_of_chunks():
    read = []

    def noise(block, block_id=None):
        read.append(block_id)
        return np.random.default_rng(block_id).uniform(size=block.shape)

    zeros = dask.array.zeros((3, 20000, 20000), chunks=(3, 256, 256))
    tf.stretch(zeros.map_blocks(noise, meta=np.empty((0, 0, 0))))[:, :9, :9].compute()
    assert len(read) <= 32**2 + 1  # of 6241: the survey has 16 × 16 squares of 512 pixels


@pytest.mark.parametrize("step", [tf.stretch, lambda image: tf.to_units(image[:3], "reflectance")])
def test_clip_and_imshow(fused, step):
    matplotlib.use("agg")
    result = step(fused)
    left, bottom, right, top = result.rio.bounds()
    ring = [(left, bottom), (right, bottom), (right, top), (left, bottom)]
    clipped = result.rio.clip([{"type": "Polygon", "coordinates": [ring]}]).compute()
    assert float((clipped > 0).mean()) == pytest.approx(0.5, abs=0.02)
    assert clipped.plot.imshow().get_array().shape[-1] >= 3
    matplotlib.pyplot.close()

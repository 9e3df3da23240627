"""The picture that the default and `guided` give on real pairs, and on pairs made as vendors do."""

from functools import cache

import numpy as np
import pytest
from reference import picture
from scipy import ndimage
from support import scenes
from support.scenes import DATA, degrade, ground, needs_data, pair, read, rmse
from support.vendors import KINDS, vendor_pair

import tiledfusion as tf

pytestmark = pytest.mark.slow

ROBUST = pytest.mark.parametrize("method", ["nlvd-robust", "guided"])
GROUNDS = pytest.mark.parametrize("source", ["generated", pytest.param("aerial", marks=needs_data)])
REAL = pytest.mark.parametrize("name", ["giza", "rotterdam 1", "rotterdam 3"])


class Trial:
    """A pair that is calibrated once, and fused once by each method."""

    def __init__(self, images, truth=None, part=np.s_[...], **known):
        self.images, self.truth, self.part = images, truth, part
        self.calibration = tf.calibrate(*images, **known)
        self.fused = cache(self._fused)

    def _fused(self, method, **parameters):
        fused = tf.pansharpen(*self.images, method, calibration=self.calibration, **parameters)
        return fused[self.part].to_numpy()

    def rmse(self, method, **parameters):
        return rmse(self.fused(method, **parameters), self.truth[self.part])


@cache
def truth_of(source):
    """In 8 bits, for which the vendors' noise is meant."""
    if source == "generated":
        return ground(256) / 12
    aerials = scenes.naip()
    return np.block([aerials[:4], aerials[4:]])


@cache
def real(name):
    if name == "giza":
        return Trial(tf.open_scene(DATA / "giza-bundle"), part=np.s_[:, :400, -400:])
    files = [DATA / "rotterdam" / f"{image}{name[-1]}.tif" for image in ("pan", "ms")]
    below_the_collar = np.s_[:, 280 if name == "rotterdam 3" else 0 :]
    return Trial(tf.open_scene(*files, nodata=0), part=below_the_collar)


@needs_data
@ROBUST
@REAL
def test_real_pairs_have_no_halo(name, method):
    trial = real(name)
    assert picture.halo(trial.fused(method), trial.images[0][trial.part]) <= 0.08


@needs_data
@ROBUST
@REAL
def test_real_pairs_have_little_colour_noise(name, method):
    # On Rotterdam 1, gsa's negative pixels make its figure meaningless.
    baseline = "bth" if name == "rotterdam 1" else "gsa"
    noise, usual = (picture.colour_noise(real(name).fused(by)[:3]) for by in (method, baseline))
    assert noise <= 1.05 * usual


@needs_data
@ROBUST
@REAL
def test_real_pairs_keep_their_colours(name, method):
    trial = real(name)
    drift, of_gsa = (picture.drift(trial.fused(by), trial.fused("cubic")) for by in (method, "gsa"))
    assert drift <= (0.5 if name == "giza" else of_gsa / 2)


@needs_data
@ROBUST
@REAL
def test_real_pairs_have_no_black_pixel(name, method):
    trial = real(name)
    whole = tf.pansharpen(*trial.images, method, calibration=trial.calibration).to_numpy()
    assert np.nanmin(whole) > 0


MISSES = pytest.mark.xfail(reason="1.8% by the default, and 1.2% by guided", strict=True)


@needs_data
@ROBUST
@pytest.mark.parametrize("name", ["rotterdam 1", pytest.param("rotterdam 3", marks=MISSES)])
def test_real_pairs_are_not_smeared(name, method):
    assert picture.smear(real(name).fused(method)[:3], real(name).fused("bth")[:3]) <= 1


@cache
def simulated(source, kind, bands=4):
    truth = truth_of(source)
    pan, ms = vendor_pair(truth, kind)
    return Trial(pair(pan, ms[:bands]), truth[:bands])


@ROBUST
@GROUNDS
@pytest.mark.parametrize("kind", KINDS)
def test_closer_to_the_truth_than_gsa(kind, source, method):
    trial = simulated(source, kind)
    assert trial.rmse(method) <= 0.92 * trial.rmse("gsa")


@ROBUST
@GROUNDS
def test_closer_than_nlvd_on_a_pair_that_obeys_its_model(source, method):
    trial = simulated(source, "ideal")
    assert trial.rmse(method) < trial.rmse("nlvd")


@ROBUST
@needs_data
@pytest.mark.parametrize("kind", KINDS)
def test_rgb_alone_is_as_good_as_the_best_classical_method(kind, method):
    trial = simulated("aerial", kind, bands=3)
    best = min(trial.rmse("gsa"), trial.rmse("glp"), trial.rmse("glp", matching="paper"))
    assert trial.rmse(method) <= 1.02 * best


@cache
def shifted(source, most):
    truth = truth_of(source)[:, :, :512]
    shifts = np.multiply([(1, -0.6), (-1, 0.3), (0.4, 1), (-0.2, -1)], most)
    return Trial(pair(*vendor_pair(truth, "ideal", shifts=shifts)), truth)


@ROBUST
@GROUNDS
@pytest.mark.parametrize("most", [2, 4])
def test_closer_than_nlvd_when_the_bands_are_shifted(most, source, method):
    trial = shifted(source, most)
    assert trial.rmse(method) < trial.rmse("nlvd")


@GROUNDS
def test_guided_gains_most_from_shifted_bands(source):
    trial = shifted(source, 2)
    assert trial.rmse("guided") <= 0.88 * trial.rmse("nlvd")


@cache
def drifting(source):
    truth = ground(448) / 12 if source == "generated" else truth_of(source)[:, :, :512]
    return Trial(scenes.drifting(truth, noise=0.7), truth, shift="local")


@ROBUST
@GROUNDS
def test_closer_than_nlvd_with_a_local_shift(source, method):
    trial = drifting(source)
    assert trial.calibration.nodes is not None
    assert trial.rmse(method) < trial.rmse("nlvd")


@cache
def clear_and_cloudy(source):
    """Both are scored on the land away from the cloud."""
    truth = truth_of(source)
    height, width = truth.shape[1:]
    billows = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(height, width)), 8)
    billows /= billows.std()
    cover = np.clip((3 / 8 * width - np.arange(width) + 4 * billows) / 8, 0, 1)
    cloudy = truth * (1 - cover) + cover * (1500 + 100 * billows)
    land = np.s_[:, :, width // 2 :]
    return [Trial(pair(*vendor_pair(scene, "maxar")), truth, land) for scene in (truth, cloudy)]


@ROBUST
@GROUNDS
def test_a_cloud_does_not_harm_the_land_away_from_it(source, method):
    clear, cloudy = clear_and_cloudy(source)
    assert cloudy.rmse(method) <= 1.1 * clear.rmse(method)


@cache
def spotted(kind):
    """Small bright objects that the pan and the MS do not see alike; and the ground round them."""
    land = ground(256) / 4
    spots = np.zeros(land.shape[1:], bool)
    for row in range(40, 220, 43):
        for column in range(40, 220, 57):
            spots[row : row + 4, column : column + 8] = True
    moved = np.roll(spots, 10, axis=1)
    in_pan, in_ms = {
        "glint in the MS": (0 * spots, 3000 * spots),
        "glint in the pan": (1200 * spots, 0 * spots),
        "saturated": (12000 * spots, 12000 * spots),
        "moving vehicle": (1000 * spots, 1000 * moved),
    }[kind]
    images = vendor_pair(land + in_pan, "maxar")[0], vendor_pair(land + in_ms, "maxar")[1]
    counts = [np.rint(np.clip(image, 1, 2047)).astype("uint16") for image in images]
    distance = ndimage.distance_transform_edt(in_pan + in_ms == 0)
    return Trial(pair(*counts), land), (distance > 0) & (distance <= 12)


@ROBUST
@pytest.mark.parametrize(
    "kind", ["glint in the MS", "glint in the pan", "saturated", "moving vehicle"]
)
def test_no_dark_ring_round_a_bright_spot(kind, method):
    trial, around = spotted(kind)

    def ring(by):
        """The RMS of how far the ground there is too dark."""
        return np.sqrt(np.mean(np.minimum(trial.fused(by) - trial.truth, 0)[:, around] ** 2))

    assert ring(method) <= 2 / 3 * ring("nlvd")
    if kind != "glint in the MS":  # which is removed in the ground's colour, not quite its own
        assert ring(method) <= ring("cubic")
    assert trial.fused(method).min() > 0


@ROBUST
def test_glints_do_not_harm_the_ground_away_from_them(method):
    trial, around = spotted("glint in the MS")
    away = ndimage.distance_transform_edt(~around) > 6

    def error(by):
        return np.sqrt(np.mean((trial.fused(by) - trial.truth)[:, away] ** 2))

    assert error(method) <= 0.6 * error("cubic")


@ROBUST
def test_saturation_leaves_no_seam(method):
    rows, columns = np.mgrid[:384, :384]
    cloud = np.clip((70 - np.hypot(rows - 150, columns - 215)) / 6, 0, 1)
    scene = ground(384) / 4 + 4000 * cloud
    scene[:, 186:198:8, 20:120:17] += 30000
    pan, ms = vendor_pair(scene, "maxar")
    images = pair(*(np.rint(np.clip(image, 1, 2047)).astype("uint16") for image in (pan, ms / 2)))
    calibration = tf.calibrate(*images)
    assert calibration.saturation == 2047
    tiled, whole = (
        scenes.sharpened(images, method, calibration=calibration, tile=tile) for tile in (192, 384)
    )
    assert np.abs(tiled - whole).max() < 0.5


def beside_a_town(bright, land_gain, pan_top=4095):
    """The right half is `bright`, and is scored."""
    truth = np.where(np.arange(256) < 128, land_gain * ground(256), bright)
    pan, ms = vendor_pair(truth, "maxar", noise=3)
    counts = [np.rint(image).astype("uint16") for image in (pan.clip(1, pan_top), ms.clip(1))]
    return Trial(pair(*counts), truth, np.s_[:, :, 128:])


@ROBUST
def test_a_clipped_pan_does_not_flatten_the_bands(method):
    drifts = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 3)
    snow = np.reshape([2500, 2600, 2700, 2100], (4, 1, 1)) * (1 + 0.05 * drifts / drifts.std())
    trial = beside_a_town(snow, 0.5, pan_top=2047)
    assert trial.calibration.saturation == 2047
    assert trial.rmse(method) < trial.rmse("cubic")


@ROBUST
def test_a_salt_flat_is_not_given_the_towns_gains(method):
    relief = ground(256).mean(axis=0)
    shading = 1 + 0.08 * (relief - relief.mean()) / relief.std()
    trial = beside_a_town(np.reshape([2900, 2800, 2600, 2900], (4, 1, 1)) * shading, 0.2)
    assert trial.rmse(method) < 2 * trial.rmse("gsa")


@ROBUST
def test_a_thermal_band_keeps_its_range(method):
    truth = ground(192)
    kelvin = 300 + ndimage.gaussian_filter(3 * (truth[0] - truth[3]) / truth[0].std(), 3)
    ms = scenes.geometries(kelvin.shape, ratio=2, sigma=0.9)[0].sample(kelvin)
    fused = scenes.sharpened(pair(degrade(truth)[0], ms[None], ratio=2), method)
    assert kelvin.min() - 1 < fused.min() < fused.max() < kelvin.max() + 1
    assert rmse(fused, kelvin[None]) < 1


@ROBUST
def test_water_keeps_its_colour_under_a_pan_around_zero(method):
    reflectance, random = ground(256) / 1e4, np.random.default_rng(0)
    reflectance[:, :, 128:] = np.reshape([0.01, 0.02, 0.04, -0.005], (4, 1, 1))
    pan, ms = degrade(reflectance, noise=0.0003)
    pan[:, :, 128:] = random.normal(0.002, 0.001, (256, 128))
    blue = scenes.sharpened(pair(pan, ms), method)[2, :, 170:]
    assert np.abs(blue - 0.04).max() < 0.008


@ROBUST
def test_signed_values_are_fused_as_well_as_positive_ones(method):
    truth = ground(192)
    positive, signed = (
        rmse(scenes.sharpened(pair(*degrade(scene, noise=2)), method), scene)
        for scene in (truth, truth - 1500)
    )
    assert signed <= 1.05 * positive


@needs_data
@ROBUST
def test_real_landsat_does_not_overshoot(method):
    files = [DATA / f"landsat8/B{number}.tif" for number in (8, 2, 3, 4, 5)]
    fused = scenes.sharpened(tf.open_scene(*files), method)
    for band, path in zip(fused, files[1:], strict=True):
        samples = read(path)
        assert np.nanmin(band) > max(0.9 * samples.min(), 4950)  # a reflectance of −0.001
        assert np.nanmax(band) < 1.5 * samples.max()


@pytest.mark.parametrize("start", [64, 65, 66])
@pytest.mark.parametrize("method", ["nlvd-robust", "guided", "nlvd"])
def test_a_pan_that_ends_inside_the_ms_keeps_its_edge(method, start):
    truth, part = ground(256), np.s_[:, start : start + 128, start : start + 128]
    pan, ms = pair(*degrade(truth, noise=2))
    edge = np.pad(np.zeros((122, 122), bool), 3, constant_values=True)

    def error(fused):
        return np.sqrt(np.mean((fused - truth[part])[:, edge] ** 2))

    uncut = scenes.sharpened((pan, ms), method)[part]
    assert error(scenes.sharpened((pan[part], ms), method)) <= 1.5 * error(uncut)

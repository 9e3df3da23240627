"""The two fixed steps and the one-pass blur, each against its definition in float64."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import variational
from reference.operators import Geometry, cubic
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg
from support.scenes import ground

from tiledfusion.geometry.axes import Axis
from tiledfusion.geometry.window import Window
from tiledfusion.kernels import planes
from tiledfusion.solvers import direct, operators
from tiledfusion.solvers.data_term import Observation
from tiledfusion.solvers.graph import PatchImage


def stepped(pan, valid, images, h, within=None):
    patches = PatchImage.of(planes.copy_of(pan), valid, h, 2000)
    within = within or Window.of(*pan.shape)
    return direct.nonlocal_step(patches, 6, planes.copy_of(images), within).copy()


@pytest.mark.parametrize(("width", "bands", "h"), [(9, 1, 1.25), (45, 4, 20), (601, 6, 1.25)])
def test_the_nonlocal_step_is_jacobis(width, bands, h):
    pan = np.rint(ground(12, 604)[0, :, :width])
    images = np.random.default_rng(0).uniform(0, 100, (12, bands, width))
    weights = variational.weights(pan, h, 2000)
    links = (weights + weights.T).tolil()
    links.setdiag(0)
    for band, found in enumerate(stepped(pan, None, images, h).swapaxes(0, 1)):
        v = images[:, band].ravel()
        expected = (6 * v + links @ v) / (6 + links.sum(axis=1))
        assert_allclose(found.ravel(), expected, atol=0.5)  # the step itself is up to 30


@pytest.mark.parametrize(("top", "left", "right"), [(2, 0, 601), (9, 48, 560), (20, 16, 32)])
def test_a_step_in_a_window_is_that_part_of_the_whole_step(top, left, right):
    pan = np.rint(ground(40, 604)[0, :, :601])
    images = np.random.default_rng(0).uniform(0, 100, (40, 5, 601)).astype(np.float32)
    expected = images.copy()
    expected[top:31, :, left:right] = stepped(pan, None, images, 20)[top:31, :, left:right]
    found = stepped(pan, None, images, 20, Window(range(top, 31), range(left + 5, right - 5)))
    assert_allclose(found, expected, atol=1e-4)


def test_no_link_leads_into_a_gap():
    pan, valid = ground(24, 320)[0], np.random.default_rng(0).random((24, 320)) > 0.4
    images = np.where(valid, 5.0, 1e4)[:, None]
    assert_allclose(stepped(pan * valid, valid, images, 30)[:, 0][valid], 5, atol=1e-4)


@pytest.mark.parametrize(("ratio", "sigma", "shift"), [(4, 1.3, 0), (4, 3, 1.9), (2.4, 1.2, -1)])
def test_the_data_step_minimises_its_energy(ratio, sigma, shift):
    shape, cells, weight = (48, 48), round(48 / ratio), 20 * ratio**2
    geometry = Geometry(shape, ratio, (shift, shift), sigma)
    axes = (Axis(ratio, (ratio - 1) / 2 + shift, 48, cells),) * 2
    target = np.random.default_rng(0).normal(size=(cells, cells))

    def hessian_times(flat):
        return 6.5 * flat + weight * geometry.spread(geometry.sample(flat.reshape(shape))).ravel()

    hessian = LinearOperator((48 * 48,) * 2, hessian_times, dtype=float)
    expected, _ = cg(hessian, weight * geometry.spread(target).ravel(), rtol=1e-9)
    image, sampling = planes.zeros(shape), operators.sampling(axes, sigma)
    observation = Observation(axes, sigma, sampling, planes.copy_of(target), None, weight)
    direct.data_step(image, None, observation, 6)
    assert_allclose(image.ravel(), expected, atol=0.04 * np.abs(expected).max())


@pytest.mark.parametrize("offset", [0, 0.7, -4, -11.9, 7.3, 30])
@pytest.mark.parametrize(("old", "new"), [(37, 37), (37, 36), (16, 17), (9, 9)])
def test_a_shift_between_grids_is_cubic_convolution(offset, old, new):
    source, target = (Axis(4, 1.5, 150, old),) * 2, (Axis(4, 1.5 + offset, 150, new),) * 2
    image, matrix = (
        np.random.default_rng(0).random((old, old)),
        cubic(np.arange(new) + offset / 4, old),
    )
    assert_allclose(
        operators.resampled(image, source, target), matrix @ image @ matrix.T, atol=1e-5
    )


@pytest.mark.parametrize("shape", [(30, 37), (9, 101), (7, 16), (3, 40), (20, 5)])
def test_a_blur_is_scipys(shape):
    image = np.random.default_rng(0).random(shape)
    expected = ndimage.gaussian_filter(image, (1.7, 0.6), radius=(6, 2))
    assert_allclose(operators.blurred(image, (1.7, 0.6)), expected, atol=1e-6)
    detail = operators.blurred(image, (1.7, 0.6), as_detail=True)
    assert_allclose(detail, image - expected, atol=1e-6)

"""Each kernel against plain NumPy, on widths that are no multiple of a vector."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from reference import variational
from reference.operators import Geometry
from scipy import ndimage
from support.scenes import ground

from tiledfusion.geometry.axes import Axis
from tiledfusion.kernels import filters, pixels, planes
from tiledfusion.kernels.sampling import warping
from tiledfusion.kernels.solving import level_lines, multipliers, prior, relaxation
from tiledfusion.kernels.windows import window_sums
from tiledfusion.solvers import colour as colour_solver
from tiledfusion.solvers import operators
from tiledfusion.solvers.data_term import DataTerm, Observation, WorkingSpace
from tiledfusion.solvers.forces import Forces
from tiledfusion.solvers.graph import Graph

SHAPE = (28, 44)


def noise(*shape, low=1.0, high=2.0, seed=0):
    return planes.copy_of(np.random.default_rng(seed).uniform(low, high, shape or SHAPE))


def noises(count, *shape):
    return [noise(*shape, seed=seed) for seed in range(count)]


def axes_of(view):
    return tuple(
        Axis(view.ratio, centres[0], size, len(centres))
        for centres, size in zip(view.centres, view.shape, strict=True)
    )


def observation(view, weight, seed=0):
    sampling = operators.sampling(axes_of(view), view.sigma)
    target = noise(*sampling.shape, seed=seed)
    return Observation(axes_of(view), view.sigma, sampling, target, None, weight)


@given(
    st.tuples(st.integers(12, 70), st.integers(12, 70)),
    st.sampled_from([2, 1.994, 3, 4, 6]),
    st.tuples(st.floats(-2, 2), st.floats(-2, 2)),
    st.floats(0.6, 3),
)
def test_filters(shape, ratio, shift, sigma):
    view = Geometry(shape, ratio, shift, sigma)
    sampling = operators.sampling(axes_of(view), sigma)
    fine, coarse = noise(*shape), noise(*sampling.shape)
    assert_allclose(sampling(fine), view.sample(fine), atol=1e-4)
    assert_allclose(sampling.transposed(coarse), view.spread(coarse), atol=1e-4)
    assert_allclose(operators.interpolation(axes_of(view))(coarse), view.up(coarse), atol=1e-5)


@pytest.mark.parametrize("share", [1, 0.7])
def test_a_long_filter_fills_the_wanted_runs_of_a_wide_image(share):
    view = Geometry((48, 460), sigma=3)
    rows, image = operators.sampling(axes_of(view), 3).rows, noise(48, 460)
    wanted, out = np.random.default_rng(0).random((12, 29)) < share, planes.zeros((12, 460))
    filters.filter_down(image, rows.starts, rows.weights, wanted, 0, out)
    assert_allclose(out, view.sampling[0] @ image * wanted.repeat(16, axis=1)[:, :460], atol=1e-4)


@pytest.mark.parametrize("h", [1.25, 20])
def test_weights_and_neighbour_sums(h):
    pan = np.rint(ground(*SHAPE)[0])
    w = variational.weights(pan, h, 2000).toarray()
    w += w.T
    graph, images = Graph.of(planes.copy_of(pan), None, h, 2000), noise(28, 2, 44)
    assert_allclose(graph.degree.ravel(), w.sum(axis=1), atol=2e-4)
    assert_allclose(graph.breadth.ravel(), w.sum(axis=1) ** 2 / (w * w).sum(axis=1), rtol=1e-3)
    for band in range(2):
        expected = w @ images[:, band].ravel()
        assert_allclose(graph.neighbour_sums(images)[:, band].ravel(), expected, atol=4e-4)


def test_prepare_ratio():
    pan, degree, band, low = noises(4)
    valid = planes.copy_of(noise(seed=9) > 1.2)
    state = [planes.copy_of(each) for each in (band, low, pan, pan)]
    relaxation.prepare_ratio(pan, valid, degree, 3, 0.1, *state)
    start = band * (low * pan + 0.1) / (low * low + 0.1)
    expected = [start, 0, 3 * band * low * pan, 1 / (degree + 3 * low * low)]
    for found, wanted in zip(state, expected, strict=True):
        assert_allclose(found, wanted * valid, rtol=1e-5)


@pytest.mark.parametrize(("count", "limit"), [(1, 1), (3, 1.3), (6, 1.9)])
def test_sweep(count, limit):
    view, stack = Geometry(SHAPE), (28, count, 44)
    pan = ground(*SHAPE)[0]
    pan[14:] *= 0.02  # patches are alike here, so the runs list whole windows
    graph = Graph.of(planes.copy_of(pan), None, 0.3, 2000)
    assert 0.2 < np.mean(np.diff(graph.links[2][:-1]) == 48) < 0.8
    current, previous, source = noises(3, *stack)
    inverse = planes.copy_of(1 / (graph.degree[:, None] + noise(*stack, low=0.1)))
    sampling, steps = observation(view, 1).sampling, noises(count, 7, 11)
    forces = Forces.zeros([sampling] * count)
    for band, step in enumerate(steps):
        sampling.transposed.across(step, forces.wide[:7, band])

    force = np.stack([view.spread(step) for step in steps], axis=1)
    share = np.clip(17 / graph.breadth, 0.8, 1)
    rate = (graph.degree * share)[:, None] * inverse
    omega = np.minimum(2 / (1 + np.sqrt(1 - rate**2)), limit)
    spread = current + omega * inverse * force
    jacobi = (source + force + graph.neighbour_sums(spread)) * inverse
    expected = [spread, previous + omega * (jacobi - previous), source + force]

    active, error = np.ones((count, 2, 3), bool), planes.zeros((2, count, 44))
    rates = planes.zeros(stack)
    for band in range(count):
        relaxation.best_rates(graph.degree, graph.breadth, 0.8, inverse[:, band], rates[:, band])
    state = (current, previous, source, inverse, rates, error)
    relaxation.sweep(graph.links, active, tuple(forces), limit, *state)
    assert_allclose(state[:3], expected, atol=2e-4)
    assert (error[0] >= 0.29 * np.abs(previous - current)[:16].max(axis=0)).all()


def test_block_errors_are_taken_and_cleared():
    error, largest = noise(2, 44), np.empty((2, 3), np.float32)
    error[1, 20], error[0, 32:] = np.nan, 0
    expected = np.maximum.reduceat(error, [0, 16, 32], axis=1)
    relaxation.take_block_errors(error, expected != 0, largest)
    assert_array_equal(largest, expected)
    assert not error.any()


@pytest.mark.parametrize("reach", [1, 2])
def test_blocks_rest_away_from_the_unsettled_ones(reach):
    def near(flags):
        return ndimage.maximum_filter(flags, 2 * reach + 1, mode="constant")

    def pixels_of(flags):
        return flags.repeat(16, axis=0).repeat(16, axis=1)[:150, :200]

    random = np.random.default_rng(0)
    active = random.random((10, 13)) < 0.96
    unsettled = active & (random.random((10, 13)) < 0.04)
    current, previous = noises(2, 150, 200)
    undone = np.where(pixels_of(active & near(~active) & ~unsettled), previous, current)
    expected = undone, np.where(pixels_of(active & ~near(unsettled)), undone, previous)
    relaxation.rest_blocks(unsettled, reach, active, current, previous)
    assert_array_equal((current, previous), expected)
    assert_array_equal(active, near(unsettled))


@pytest.mark.parametrize(("share", "sigma"), [(1, 2), (0.9, 2), (0.9, 1), (0.95, 4)])
def test_multipliers_nearly_solve_their_system_where_they_act_on_active_blocks(share, sigma):
    shape, random = (128, 344), np.random.default_rng(0)
    view, inverse = Geometry(shape, sigma=sigma), planes.copy_of(np.full(shape, 0.1))
    active, measured = random.random((8, 22)) < share, random.random((32, 86)) < share
    seen = replace(observation(view, 800), measured=measured)
    current, wide = noise(*shape), planes.zeros((32, 344))
    working = WorkingSpace.of([seen])
    diverged = DataTerm(
        replace(seen, measured=None), inverse, planes.zeros(wide.shape), working, slot=1
    )
    diverged.update(planes.copy_of(current * np.nan), np.ones_like(active), 1)
    term = DataTerm(seen, inverse, wide, working)
    term.update(current, active, 1)
    step = term._cells[:, multipliers.MULTIPLIER]

    resting = ~active.repeat(16, axis=0).repeat(16, axis=1)[:, :344]
    rows, columns = (
        np.abs(np.arange(size) - centres[:, None]) <= 2.9 * sigma + 0.5
        for size, centres in zip(shape, view.centres, strict=True)
    )
    live = measured & ~(rows @ resting @ columns.T)
    assert_array_equal(step != 0, live)
    misfit = (seen.target - view.sample(current)) * live
    left = (misfit - step / 800 - 0.1 * view.sample(view.spread(step))) * live
    assert np.linalg.norm(left) < 0.1 * np.linalg.norm(misfit)
    if share == 1:
        assert_allclose(wide, step @ view.sampling[1], atol=1e-2)


def test_colour_steps_reach_the_solution_of_their_system():
    views = [Geometry(SHAPE, shift=shift) for shift in [(0, 1), (-1, 0)]]
    seen = [observation(view, 30, seed) for seed, view in enumerate(views)]
    pan, mixing = noise(), np.array([[1, 0.5], [0.5, 1]])
    r = colour_solver.solve(pan, None, seen, mixing, colour_solver.Smoothness(0.5, 3, 0.5), 200)
    r = r.transpose(1, 0, 2).astype(float)
    left = 0.5 * r
    for axis in (1, 2):
        links = 3 * (1 / (1 + (np.diff(pan[None], axis=axis) / 0.5) ** 2) + 0.005)
        left -= np.diff(links * np.diff(r, axis=axis), axis=axis, prepend=0, append=0)
    pulls = [v.spread(s.target - v.sample(x)) for v, s, x in zip(views, seen, r, strict=True)]
    assert_allclose(left, 30 * np.tensordot(mixing, pulls, 1), atol=2e-3)


def test_a_softened_floor_is_approached_and_never_reached():
    image = planes.copy_of(np.linspace(-500, 30, SHAPE[0] * SHAPE[1]).reshape(SHAPE))
    before = image.copy()
    knees, depths = (planes.copy_of(np.full((7, 11), level)) for level in (20, 16))
    linear = operators.bilinear((Axis(4, 1.5, 28, 7), Axis(4, 1.5, 44, 11)))
    down = linear.rows.starts, linear.rows.weights
    prior.soften_floor(image, 20, knees, depths, down, linear.columns.by_vector)
    below = np.maximum(20 - before, 0)
    assert_allclose(image, np.where(below, 20 - 16 * below / (16 + below), before), atol=1e-4)


def test_level_lines():
    def normals(image):
        slopes = np.array([np.diff(image, axis=a, append=image.take([-1], a)) for a in (0, 1)])
        return slopes / np.sqrt((slopes**2).sum(axis=0) + 0.3**2)

    pan, band, total = noises(3)
    down, right = normals(pan) - normals(band)
    expected = total + 2 * (np.diff(down, axis=0, prepend=0) + np.diff(right, axis=1, prepend=0))
    valid = planes.copy_of(np.ones(SHAPE))
    theta, flux = planes.zeros((28, 2, 44)), planes.zeros((28, 2, 44))
    level_lines.normals(pan, valid, 0.3, theta)
    level_lines.add_level_line_gradient(band, valid, 0.3, theta, 2, flux, total)
    assert_allclose(total, expected, atol=1e-5)


def test_accumulate_and_modulate():
    band, sharp, smooth, out = noises(4)
    pixels.accumulate(band, 2, 5, True, out)
    pixels.accumulate(sharp, -1, 5, False, out)
    assert_allclose(out, 5 + 2 * band - sharp, rtol=1e-6)
    smooth[0] = -1
    pixels.modulate(band, sharp, smooth, 0.01, out)
    assert_allclose(out, np.where(smooth > 0, band * sharp / smooth, band), rtol=1e-5)


@pytest.mark.parametrize("width", [5, 16, 44])
def test_masked(width):
    image, valid = noise(28, width), noise(28, width, seed=1) > 1.5
    assert_array_equal(pixels.masked(image, valid, np.nan), np.where(valid, image, np.nan))
    expected = image * valid
    pixels.masked(image, valid, out=image)
    assert_array_equal(image, expected)


def test_grow():
    image, known = noise(), np.ascontiguousarray(noise(seed=1) > 1.7)

    def sums(values):
        return sliding_window_view(np.pad(values, 1), (3, 3)).sum(axis=(2, 3))

    count = sums(known * 1)
    expected = np.where(known | (count == 0), image, sums(image * known) / np.maximum(count, 1))
    pixels.grow(image, known, 1)
    assert_allclose(image, expected, rtol=1e-6)


def test_round_and_clip():
    image, out = noise(low=-20, high=300), np.empty(SHAPE, np.uint8)
    image[3] = np.nan
    pixels.round_and_clip(image, *np.float32([0, 255, 0, 1, 0]), out)
    assert_array_equal(out, np.nan_to_num(np.clip(np.rint(image), 1, 255)))


def test_resample():
    bordered, out = noise(40, 56), planes.empty((5, 7))
    positions = np.random.default_rng(0).uniform(0, 27, (2, 5, 7))
    warping.resample(bordered, positions, warping.TAPS, out)
    for y, x in product(range(5), range(7)):
        offsets = [np.arange(bordered.shape[a]) - 6 - positions[a, y, x] for a in (0, 1)]
        down, across = (np.sinc(d) * np.sinc(d / 6) * (np.abs(d) < 6) for d in offsets)
        expected = down @ bordered @ across / (down.sum() * across.sum())
        assert out[y, x] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("step", [1, 8])
def test_window_sums(step):
    image = np.array(noise(), float)
    expected = sliding_window_view(image, (8, 8))[::step, ::step].sum(axis=(2, 3))
    assert_allclose(window_sums(image, 8, step), expected)

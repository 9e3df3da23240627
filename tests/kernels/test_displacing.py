"""The quick resampling and the patches' sampling, against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tiledfusion.geometry.fields import Field
from tiledfusion.kernels import planes
from tiledfusion.kernels.sampling import displacing
from tiledfusion.kernels.sampling.patch_sampling import sample_patches

SHAPE = (21, 37)


def moves_and_positions(spread):
    """Three lines of moves, and where they send each pixel."""
    lines = np.random.default_rng(0).normal(0.5, spread, (3, 2, SHAPE[1])).astype(np.float32)
    above, shares = np.divmod(np.arange(SHAPE[0]) / 11, 1)
    above, share = above.astype(int), shares[:, None, None]
    moved = lines[above] * (1 - share) + lines[above + 1] * share
    moves = displacing.Moves(planes.copy_of(lines), above, shares.astype(np.float32))
    return moves, np.indices(SHAPE) + moved.swapaxes(0, 1)


@pytest.mark.parametrize("spread", [0.01, 0.5, 30])
def test_resample_is_lanczos_however_the_lanes_move(spread):
    moves, positions = moves_and_positions(spread)
    bordered = np.random.default_rng(1).uniform(1, 2, (SHAPE[0] + 12, 2, SHAPE[1] + 12))
    out = planes.empty((SHAPE[0], 2, SHAPE[1]))
    displacing.resample(planes.copy_of(bordered), *moves, displacing.POLYNOMIALS, out)
    taps = []
    for along, size in zip(positions, SHAPE, strict=True):
        distance = np.arange(-6, size + 6) - np.clip(along, -0.5, size - 0.5)[..., None]
        lobes = np.sinc(distance) * np.sinc(distance / 6) * (np.abs(distance) < 6)
        taps.append(lobes / lobes.sum(axis=-1, keepdims=True))
    expected = np.einsum("yxi,ibj,yxj->ybx", taps[0], bordered, taps[1], optimize=True)
    assert_allclose(out, expected, atol=5e-5)


@pytest.mark.parametrize("extends", [False, True])
def test_nearest(extends):
    moves, positions = moves_and_positions(3)
    mask, out = np.random.default_rng(2).random(SHAPE) < 0.5, np.empty(SHAPE, bool)
    displacing.nearest(mask, *moves, extends, out)
    padded = np.pad(mask, 20, "edge" if extends else "constant")
    assert_array_equal(out, padded[*(np.rint(positions).astype(int) + 20)])


def test_displace_follows_the_field_within_and_beyond_its_nodes():
    values = np.random.default_rng(3).normal(size=(2, 3, 4))
    field = Field(np.array([2.0, 9, 15]), np.array([3.0, 10, 20, 30]), values)
    positions = np.indices(SHAPE, float)
    displacing.displace(field.rows, field.columns, values, positions)
    assert_allclose(positions, field.moved(*(np.arange(size, dtype=float) for size in SHAPE)))


@pytest.mark.parametrize("sigma", [0.7, 3.0])
def test_patches_are_sampled_with_true_derivatives(sigma):
    random = np.random.default_rng(4)
    images = random.random((2, *SHAPE), np.float32)
    rows, columns = (np.arange(1, size - 1, 3.3) + random.random((2, 1)) for size in SHAPE)

    def sampled(dy=0.0, dx=0.0, wider=0.0):
        bells = [
            np.exp(-0.5 * ((np.arange(size) - centres[..., None]) / (sigma + wider)) ** 2)
            for centres, size in zip((rows + dy, columns + dx), SHAPE, strict=True)
        ]
        down, across = (bell / bell.sum(axis=-1, keepdims=True) for bell in bells)
        return down @ images @ across.mT

    slopes = [(sampled(*step) - sampled(*-step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    for layers in (1, 3, 4):
        out = np.empty((layers, *rows.shape, columns.shape[1]), np.float32)
        sample_patches(images, rows, columns, sigma, out)
        assert_allclose(out, [sampled(), *slopes][:layers], atol=1e-4)

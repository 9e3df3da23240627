import numpy as np
import pytest

from tiledfusion.kernels.roughness import level_and_detail


def finite_mean(values):
    kept = values[np.isfinite(values)]
    return kept.mean(dtype=float) if kept.size else np.nan


@pytest.mark.parametrize("shape", [(8, 8), (3, 8), (2, 5), (1, 1)])
def test_level_and_detail_are_those_of_numpy(shape):
    random = np.random.default_rng(0)
    places = random.normal(500, 50, (20, *shape)).astype(np.float32)
    places[random.random(places.shape) < np.linspace(0, 1, 20)[:, None, None]] = np.nan
    levels, details = np.empty((2, 20))
    level_and_detail(places, levels, details)
    bends = [np.concatenate([np.diff(p, 2, axis) for axis in (0, 1)], axis=None) for p in places]
    np.testing.assert_allclose(levels, [finite_mean(place) for place in places])
    np.testing.assert_allclose(details, [finite_mean(np.abs(b) ** 0.5) ** 2 for b in bends], 1e-6)

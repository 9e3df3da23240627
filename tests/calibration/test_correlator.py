from itertools import product

import numpy as np
import pytest

from tiledfusion.calibration.registration.correlator import Correlator


@pytest.mark.parametrize(
    ("shape", "reach"), [((12, 9), (3, 4)), ((2, 5), (1, 2)), ((4, 1), (2, 0))]
)
def test_sums_are_those_of_shifted_products(shape, reach):
    moved, fixed = np.random.default_rng(0).normal(size=(2, 3, *shape))
    correlator = Correlator(shape, reach)
    sums = correlator.sums(correlator.spectrum(moved), correlator.spectrum(fixed))
    padded = np.pad(moved, [(0, 0), *((extra, extra) for extra in reach)])
    for dy, dx in product(*(range(2 * extra + 1) for extra in reach)):
        products = padded[:, dy : dy + shape[0], dx : dx + shape[1]] * fixed
        np.testing.assert_allclose(sums[:, dy, dx], products.sum(axis=(1, 2)), atol=1e-4)

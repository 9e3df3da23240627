import numpy as np
import pytest

from tiledfusion.survey.ranks import high_percentile, median, percentile


@pytest.mark.parametrize("size", [1, 2, 3, 100, 1001])
@pytest.mark.parametrize("percent", [0, 0.1, 50, 98, 100])
def test_a_percentile_is_numpys(size, percent):
    values = np.random.default_rng(size).normal(size=(size, 1)).round(1).astype(np.float32)
    before = values.copy()
    assert percentile(values, percent) == pytest.approx(np.percentile(values, percent), abs=1e-5)
    assert median(values) == pytest.approx(np.median(values), abs=1e-6)
    parts = np.split(values, [0, size // 10, size // 2])
    assert high_percentile(parts, percent) == percentile(values, percent)
    assert np.array_equal(values, before)

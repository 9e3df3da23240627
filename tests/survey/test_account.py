"""The survey tells the kinds of ground apart, whatever the chunks."""

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

from tiledfusion.scene.raster import Raster
from tiledfusion.survey.account import Cover
from tiledfusion.survey.look import survey_of


def shore():
    """From the left: nodata, a collar, sea, a town and snow, in stripes of 128 columns."""
    rng = np.random.default_rng(0)
    stripes = [(0, 0), (7, 0), (120, 3), (700, 100), (3000, 12)]
    parts = [rng.normal(level, detail, (4, 256, 128)) for level, detail in stripes]
    return np.concatenate(parts, axis=2).astype("uint16")


def surveyed(image):
    return survey_of(Raster.of(image, "MS", 0)).compute()


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_each_stripe_has_its_kind_share_and_windows(unit):
    survey = surveyed(shore() * unit)
    for stripe, kind in enumerate(Cover):
        assert survey.share(kind) == pytest.approx(0.2)
        windows = survey.windows(kind, 128, 5)
        assert sorted(window.corner for window in windows) == [
            (0, 128 * stripe),
            (128, 128 * stripe),
        ]
    assert survey.pixels_of(Cover.LAND).std() == pytest.approx(100 * unit, rel=0.02)
    assert survey.values[:, :, -1].mean() == pytest.approx(3000 * unit, rel=0.01)


def test_chunks_change_nothing():
    whole, cut = (surveyed(da.from_array(shore(), chunks)) for chunks in (-1, (1, 101, 77)))
    assert np.array_equal(whole.pixels, cut.pixels, equal_nan=True)


@pytest.mark.parametrize("shape", [(1, 1), (2, 300), (9, 7)])
def test_a_tiny_image_is_surveyed(shape):
    assert surveyed(np.full((3, *shape), 5.0)).share(Cover.CONSTANT) == 1


def test_a_cluster_changes_nothing():
    image = da.from_array(shore(), (2, 128, 256))
    alone = surveyed(image)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster, Client(cluster):
        for on_cluster in (image, image.persist()):
            assert np.array_equal(surveyed(on_cluster).pixels, alone.pixels, equal_nan=True)

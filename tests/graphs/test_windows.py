import dask.array as da
import numpy as np

from tiledfusion.geometry.window import Window
from tiledfusion.graphs.windows import from_windows

PIXELS = np.arange(3 * 40 * 50).reshape(3, 40, 50)


def test_windows_are_the_slices_however_the_images_are_chunked():
    images = [da.from_array(PIXELS, (2, 7, 16)), da.from_array(-PIXELS, -1)]
    windows = [Window.of(40, 50), Window.of(1, 1, 39, 49), Window.of(7, 20, 14, 16)]
    places = [((window, windows[1]), lambda *parts: parts) for window in windows]
    for window, (first, second) in zip(
        windows, from_windows(images, places).compute(), strict=True
    ):
        assert np.array_equal(first, PIXELS[:, *window.slices])
        assert np.array_equal(second, -PIXELS[:, 39:, 49:])
    assert from_windows(images, []).compute() == []


def test_only_the_chunks_under_the_windows_are_read_and_each_once():
    read = []

    def noted(block, block_id=None):
        read.append(block_id)
        return block

    image = da.from_array(PIXELS, (3, 10, 10)).map_blocks(noted, meta=PIXELS[:0, :0, :0])
    places = [([Window.of(5, 10, top, 15)], np.sum) for top in (0, 5)]
    from_windows([image], places).compute(scheduler="sync")
    assert sorted(read) == [(0, 0, 1), (0, 0, 2)]

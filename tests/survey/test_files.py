"""How much of a file a survey reads, and that it finds the land all the same."""

import pickle

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from support import scenes

from tiledfusion.readers.rasters.pixels import Piece
from tiledfusion.readers.rasters.source import open_file
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import Raster
from tiledfusion.survey import lattice, look
from tiledfusion.survey.account import Cover
from tiledfusion.survey.look import survey_of

ISLAND = ((1200, 1400), (300, 500))  # 1% of the image


@pytest.fixture(autouse=True)
def no_image_is_small(monkeypatch):
    monkeypatch.setattr(look, "_SEEN_WHOLE", 0)


def sea_file(path, overviews=(), has_island=True):
    """The overviews are built before the island is written."""
    random = np.random.default_rng(0)
    profile = {"dtype": "uint16", "tiled": True, "transform": scenes.transform(4), "crs": 32636}
    with rasterio.open(path, "w", "GTiff", 2048, 2048, 2, **profile) as file:
        file.write(random.integers(100, 103, (2, 2048, 2048), "uint16"))
        if overviews:
            file.build_overviews(overviews)
    if has_island:
        add_island(path)
    return path


def add_island(path, **options):
    with rasterio.open(path, "r+", **options) as file:
        town = scenes.ground(256)[:2, :200, :200].astype("uint16")
        file.write(town, window=ISLAND)


def opened(path):
    return open_file(str(path)).to_array()


def surveyed(array):
    return pickle.loads(pickle.dumps(survey_of(Raster.of(array, "MS")))).compute()


def assert_finds_the_island(survey):
    assert survey.share(Cover.LAND) == pytest.approx(0.01, abs=0.003)
    [window] = survey.windows(Cover.LAND, 64, 1)
    assert np.allclose(np.add(window.corner, 32), (1300, 400), atol=100)


@pytest.mark.parametrize(
    ("driver", "options"),
    [("COG", {"overview_resampling": "nearest"}), ("JP2OpenJPEG", {"quality": 100})],
)
def test_reduced_levels_are_used_while_the_pixels_are_the_files(driver, options, tmp_path):
    path = tmp_path / "copy"
    rasterio.shutil.copy(sea_file(tmp_path / "ms.tif"), path, driver=driver, **options)
    image = opened(path)
    survey = surveyed(image)
    assert survey.reduction == 2
    assert_finds_the_island(survey)
    assert np.array_equal(surveyed(image.chunk(band=1, x=700)).pixels, survey.pixels)
    scene = Scene.of(np.zeros((4096, 4096), "uint8"), image).select([1])
    assert np.array_equal(survey_of(scene.ms).compute().pixels, survey.pixels[1:])
    assert surveyed(image * 0).share(Cover.CONSTANT) == 1


def test_stale_overviews_hide_no_land(tmp_path):
    assert_finds_the_island(surveyed(opened(sea_file(tmp_path / "ms.tif", [2, 4]))))


def test_nor_do_those_of_an_edited_cog(tmp_path):
    path = tmp_path / "cog.tif"
    rasterio.shutil.copy(sea_file(tmp_path / "ms.tif", has_island=False), path, driver="COG")
    add_island(path, IGNORE_COG_LAYOUT_BREAK="YES")
    assert_finds_the_island(surveyed(opened(path)))


@pytest.mark.parametrize("layout", [{"tiled": True, "blockxsize": 512, "blockysize": 512}, {}])
def test_a_huge_file_is_read_within_the_budget(layout, tmp_path, monkeypatch):
    path, read = tmp_path / "ms.tif", []
    profile = {"dtype": "uint16", "sparse_ok": True, "transform": scenes.transform(4), **layout}
    rasterio.open(path, "w", "GTiff", 30_000, 30_000, 4, **profile).close()
    monkeypatch.setattr(Piece, "read", lambda _, window, out, to_nan: read.append(out.nbytes))
    surveyed(opened(path))
    assert lattice.BUDGET / 2 < sum(read) <= lattice.BUDGET


@pytest.mark.parametrize("shape", [(10_000, 10_000), (50_000, 50_000), (5000, 80_000)])
@pytest.mark.parametrize("is_in_strips", [False, True])
def test_no_square_island_of_one_percent_fits_between_the_places(shape, is_in_strips):
    blocks = lattice.affordable_blocks(shape, (1, shape[1]) if is_in_strips else (512, 512), 8)
    gaps = [np.diff(lattice.Lines.over(spans).centres).max() for spans in blocks]
    assert max(gaps) < np.sqrt(0.01 * np.prod(shape))

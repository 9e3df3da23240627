"""A batch's previews and close-ups show the outputs' own pixels, and cost no second reading."""

import json

import numpy as np
import pytest
import rasterio
from scipy import ndimage
from support import acquisitions, scenes

from tiledfusion.catalogue.pictures import Pictures
from tiledfusion.errors import TiledFusionWarning
from tiledfusion.jobs.batch.run import batch
from tiledfusion.jobs.steps import describing
from tiledfusion.scene.raster import Raster
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff
from tiledfusion.writers.glimpse import Glimpse

QUICK = {"method": "brovey", "shift": "none", "sigma": 1.3, "quiet": True}
SMALL_PARTS = {"tile": 32, "co": {"BLOCKXSIZE": 32, "BLOCKYSIZE": 32}}

pytestmark = pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read()


@pytest.fixture
def run(tmp_path):
    acquisitions.landsat(tmp_path / "order")

    def run(folder="out", **options):
        batch(tmp_path / "order", output=tmp_path / folder, **QUICK | options)
        (scene,) = json.loads((tmp_path / folder / "batch.json").read_text())["scenes"]
        assert scene["error"] is None
        return scene, [scene[k] and tmp_path / folder / scene[k] for k in ("preview", "close_up")]

    return run


def glimpse_of(pixels, nodata=0):
    image = Raster.of(pixels, "image", nodata)
    glimpse = Glimpse(image.grid.shape, [0, 1, 2])
    glimpse.complete_from(image)
    return glimpse, image


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize(
    "options",
    [{}, {"units": "reflectance"}, {"format": "zarr"}, {"stretch": True, "format": "png"}],
)
def test_both_pictures_show_the_output_in_natural_colour(run, monkeypatch, options):
    forbid(monkeypatch, Glimpse, "complete_from")
    scene, pictures = run(bands="blue,green,red", **options)
    pixels = read(scene["output"])[:: 1 if "stretch" in options else -1].astype(float)
    for colours in map(read, pictures):
        assert colours.shape == pixels.shape
        assert np.corrcoef(colours.mean(0).ravel(), pixels.mean(0).ravel())[0, 1] > 0.9
        redness = (np.ravel(each[0] / each.sum(0).clip(1e-9)) for each in (colours * 1.0, pixels))
        assert np.corrcoef(*redness)[0, 1] > 0.3


def test_a_skipped_scene_is_read_only_if_its_pictures_are_missing(run, monkeypatch):
    _, pictures = run()
    first = [path.read_bytes() for path in pictures]
    pictures[1].unlink()
    assert [path.read_bytes() for path in run()[1]] == first
    forbid(monkeypatch, describing, "open_file")
    scene, again = run()
    assert (scene["status"], again) == ("skipped", pictures)


def test_a_resumed_run_has_the_same_pictures(run, monkeypatch, tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(JoinedGeoTiff, "finish", stop)
        run(**SMALL_PARTS)
    next((tmp_path / "out").rglob("0-0-1.part")).unlink()
    scene, resumed = run(**SMALL_PARTS)
    assert scene["status"] == "resumed"
    assert [p.read_bytes() for p in resumed] == [p.read_bytes() for p in run("b", **SMALL_PARTS)[1]]


def test_pictures_of_a_replaced_output_are_made_again(run):
    _, (preview, _) = run()
    stale = preview.read_bytes()
    run(window="0,0,20,30", overwrite=True)
    preview.write_bytes(stale)
    run(window="0,0,20,30")
    assert read(preview).shape == (3, 20, 30)


def test_a_failed_picture_is_told_and_the_output_stays(run, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/previews").write_text("in the way")
    for status in ("done", "skipped"):
        with pytest.warns(TiledFusionWarning, match="previews could not be made"):
            scene, pictures = run()
        assert (scene["status"], pictures) == (status, [None, None])
    (tmp_path / "out/previews").unlink()
    scene, pictures = run()
    assert all(pictures) and "could not be made" not in json.dumps(scene)


def test_a_glimpse_is_every_nth_pixel_of_a_large_image():
    pixels = np.random.default_rng(0).integers(0, 50, (3, 1300, 2500), np.uint8)
    expected = np.where(pixels, pixels, np.nan)[:, [*range(1, 1300, 3), 1299]]
    glimpse, image = glimpse_of(pixels)
    np.testing.assert_array_equal(glimpse.thinned, expected[..., [*range(1, 2500, 3), 2499]])
    with rasterio.MemoryFile(Pictures(glimpse, image.array).preview("")) as file:
        assert file.open().shape == (313, 600)


def test_bands_of_unknown_order_are_shown_in_grey():
    glimpse, image = glimpse_of(scenes.ground(64))
    with rasterio.MemoryFile(Pictures(glimpse, image.array).preview("")) as file:
        red, green, blue = file.open().read()
    assert red.std() > 10 and (red == green).all() and (red == blue).all()


def test_the_close_up_is_of_land_and_not_of_sea_cloud_or_nodata():
    random = np.random.default_rng(1)
    pixels = random.normal(120, 1.5, (3, 1000, 1500))
    pixels[:, 500:, 400:] = np.tile(scenes.ground(256)[:3], (2, 5))[:, :500, :1100]
    pixels[:, 500:] *= random.lognormal(0, 0.15, (500, 1500))  # the made ground has no grain
    billows = ndimage.gaussian_filter(random.normal(size=(1000, 500)), 2)
    pixels[:, :, 1000:] = 3 * pixels.max() + 4000 * billows
    pixels[:, :, :480] = 0
    glimpse, image = glimpse_of(pixels.astype(np.float32))
    rows, columns = Pictures(glimpse, image.array).close_up_window()
    assert (len(rows), len(columns)) == (400, 400)
    assert rows.start >= 490 and columns.start >= 480 and columns.stop <= 1000

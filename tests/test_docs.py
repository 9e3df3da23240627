"""Runs the commands and the code of the README and the docs, and the examples with them."""

import json
import re
import runpy
import shlex
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

import matplotlib
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
from support import acquisitions, control, products, s3, scenes, views
from support.forks import forked
from support.scenes import ROOT

import tiledfusion as tf
from tiledfusion import methods
from tiledfusion.scene.raster import Raster

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Each has a test of its own, which checks its result.
JOBS = {
    name: ROOT / "docs" / "guides" / f"{name}.md"
    for name in ("first-map", "change", "one-picture", "night")
}


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With the files that the pages speak of."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    pan, ms = scenes.counts(256, shifts=scenes.SHIFTS)
    scenes.save_pair(tmp_path, pan, ms)
    products.dimap(tmp_path / "delivery", pan, ms, ms_corner=(0, 0))
    for name in ("cairo", "luxor"):
        shutil.copytree(tmp_path / "delivery", tmp_path / "orders" / name)
    for name, band in zip(("red", "green", "blue"), ms, strict=False):
        scenes.save(tmp_path / f"{name}.tif", band[None], 4)
    scenes.save(tmp_path / "truth.tif", np.rint(scenes.ground(256)).astype("uint16"))
    acquisitions.dimap(tmp_path / "order")
    views.save_dem(tmp_path / "dem.tif", views.hills(60, 3, relief=8), 10)
    pan, _ = tf.open_scene(tmp_path / "order")
    control.save_table(
        tmp_path / "points.csv", control.points_of(Raster.of(pan, "pan").grid.rpcs, 64)
    )
    ring = [[1.3987, 43.6003], [1.3995, 43.6003], [1.3991, 43.601]]
    (tmp_path / "city.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    return tmp_path


@pytest.fixture
def buckets(folder, bucket):
    """Those that the pages speak of, by name, on a server on loopback."""
    named = {name: s3.Bucket(name, bucket.client, bucket.proxy) for name in ("imagery", "results")}
    for name in named:
        bucket.client.create_bucket(Bucket=name)
    named["imagery"].upload(folder / "order", "orders/cairo")
    named["imagery"].upload(folder / "dem.tif")
    yield named
    for name, each in named.items():  # the server outlives the test, and the next needs the names
        for key in list(each.keys()):
            bucket.client.delete_object(Bucket=name, Key=key)
        bucket.client.delete_bucket(Bucket=name)


@pytest.fixture
def example(monkeypatch):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(ROOT / script), run_name="__main__")

    return run


@pytest.fixture
def follow(folder, command, example):
    """Runs a page's blocks, and returns the variables of its Python."""

    def run(page):
        text, namespace = page.read_text("utf-8"), {}
        for name, content in re.findall(r"^```toml\n# (\S+)\n(.*?)^```", text, re.M | re.S):
            (folder / name).write_text(content)
        with ExitStack() as background:
            for line in re.findall(r"^dask (.*) &$", text, re.M):  # wherever the page tells of it
                background.enter_context(forked("dask", *shlex.split(line)))
            for language, code in blocks(page):
                if language == "python":
                    exec(code, namespace)
                    continue
                for program, *words in map(shlex.split, code.splitlines()):
                    if program != "dask":
                        {"tiledfusion": command, "python": example}[program](*expanded(words))
        return namespace

    return run


def expanded(words):
    """As by a shell."""
    return [
        name for word in words for name in (sorted(Path().glob(word)) if "*" in word else [word])
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page) and page not in JOBS.values()],
    ids=lambda page: page.name,
)
def test_a_page_runs(page, folder, follow, request):
    code = "".join(text for _, text in blocks(page))
    buckets = request.getfixturevalue("buckets") if "s3://" in code else {}
    follow(page)
    stored = [bucket.url(key) for bucket in buckets.values() for key in bucket.keys()]  # noqa: SIM118
    for name in re.findall(r" -o (\S+)", code):
        assert (folder / name).exists() or any(f"{url}/".startswith(f"{name}/") for url in stored)


def counts_of(ground):
    return [np.rint(image).astype("uint16") for image in scenes.degrade(ground)]


def reflectance_of(ground):
    """By Airbus's formula, for `acquisitions.dimap`: the sun is 30° high, and 1.0167 AU away."""
    terms = [products.GAINS[i] * acquisitions.IRRADIANCES[i] for i in ("B2", "B1", "B0", "B3")]
    return np.pi * 1.0167**2 * ground / np.reshape(terms, (4, 1, 1)) / 0.5


def on_grid_of(path, pixels):
    """Of an image with the orders' RPCs."""
    image = views.placed(pixels.astype("float32"), rpcs=scenes.rpcs())
    return tf.orthorectify(image, dem="dem.tif", like=path)


@pytest.mark.slow
def test_the_first_map_is_the_sites_reflectance(folder, follow):
    pyogrio = pytest.importorskip("pyogrio")
    dem = rioxarray.open_rasterio("dem.tif")
    (folder / "dem").mkdir()
    dem[:, :, :20].rio.to_raster("dem/west.tif")
    dem[:, :, 20:].rio.to_raster("dem/east.tif")
    site = shapely.Polygon(json.loads((folder / "city.geojson").read_text())["coordinates"][0])
    to_lambert = pyproj.Transformer.from_crs(4326, 2154, always_xy=True).transform
    wkb = np.array([shapely.Polygon(zip(*to_lambert(*site.exterior.xy), strict=True)).wkb], object)
    pyogrio.raw.write("site.shp", wkb, [], [], crs="EPSG:2154", geometry_type="Polygon")

    follow(JOBS["first-map"])

    with rasterio.open("site.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        found = file.read()
    truth = on_grid_of("site.tif", reflectance_of(scenes.ground()))
    is_wanted = shapely.contains_xy(site, *views.pixel_centres(truth)) & truth[0].notnull()
    assert np.mean(np.isfinite(found[0]) != is_wanted) < 0.002
    ratios = found / truth.to_numpy()
    assert np.nanmedian(ratios, axis=(1, 2)) == pytest.approx(1, abs=0.01)
    assert np.nanmedian(abs(ratios - 1)) < 0.03
    item = json.loads((folder / "site.stac.json").read_text())
    assert item["properties"]["datetime"].startswith("2024-07-05T10:45:12")
    assert all((folder / asset["href"]).exists() for asset in item["assets"].values())


@pytest.mark.slow
def test_the_change_is_the_field_that_was_cut(folder, follow):
    before = scenes.ground(272)
    after = before.copy()
    after[3, 100:160, 100:160] *= 0.5
    acquisitions.dimap(folder / "march", counts_of(before[:, 8:264, 8:264]))
    acquisitions.dimap(folder / "june", counts_of(after[:, :256, 12:268]))  # its RPCs are 5 m off

    change = follow(JOBS["change"])["change"].to_numpy()

    red, _, _, nir = np.stack([reflectance_of(before), reflectance_of(after)], axis=1)
    true_change = np.diff((nir - red) / (nir + red), axis=0)[:, 8:264, 8:264]
    truth = on_grid_of("march.tif", true_change)[0].to_numpy()
    is_cut = truth < -0.1
    assert is_cut.sum() > 3000
    assert np.median(change[is_cut]) == pytest.approx(np.median(truth[is_cut]), abs=0.02)
    assert np.nanpercentile(abs(change[abs(truth) < 0.001]), 90) < 0.02
    assert scenes.largest_difference(scenes.read("change.tif")[0], change) == 0


@pytest.mark.slow
def test_the_picture_of_three_exposures_has_no_seam(folder, follow, command):
    ground = scenes.ground(128, 288)
    for name, left, exposure in (("a", 0, 1), ("b", 80, 0.7), ("c", 160, 0.85)):
        strip = counts_of(ground[:, :, left : left + 128] * exposure)
        for kind, pixels, ratio in zip(("P", "MS"), strip, (1, 4), strict=True):
            rpcs = scenes.rpcs(ratio)
            rpcs.samp_off -= left / ratio
            products.dimap_image(folder / "strips" / name / kind, kind, pixels, rpcs=rpcs)
    products.dimap(folder / "whole", *counts_of(ground))

    follow(JOBS["one-picture"])

    alike = ("--stretch", "--limits", "city.tif", "--like", "city.tif")
    command("fuse", "whole", "-o", "whole.tif", "--dem", "dem.tif", *alike)
    command("mosaic", *expanded(["maps/*.tif"]), "-o", "seamed.tif", "--no-balance", *alike)

    def largest_step(path):
        """Of a column's mean from the whole scene's, in grey levels."""
        with rasterio.open(path) as file, rasterio.open("whole.tif") as whole:
            errors = file.read([1, 2, 3], masked=True).astype(float) - whole.read(
                [1, 2, 3], masked=True
            )
        return abs(errors.mean(axis=1)[errors.count(axis=1) > 64]).max()

    assert largest_step("city.tif") < 3
    assert largest_step("seamed.tif") > 30


def test_the_night_ends_with_its_one_bad_scene(folder, buckets, follow):
    pan, ms = scenes.counts()
    acquisitions.dimap(folder / "siwa", (pan, ms[:, ::-1]))  # an MS of other ground
    buckets["imagery"].upload(folder / "siwa", "orders/siwa")
    buckets["imagery"].upload(folder / "order", "orders/luxor")

    found = follow(JOBS["night"])

    assert [scene["status"] for scene in found["scenes"]] == ["done"] * 3
    (bad,) = found["bad"]
    assert "siwa" in bad["name"]
    sheet = (folder / "night" / "index.html").read_text("utf-8")
    assert sheet.index("siwa") < sheet.index("cairo")


def test_the_readme_links_to_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    linked = {ROOT / target for target in re.findall(r"\]\(([^)#]+)", readme)}
    assert set(PAGES) - linked == {ROOT / "README.md"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_method_of_the_docs_needs_only_its_listing(monkeypatch):
    namespace = {}
    exec(blocks(ROOT / "docs" / "background" / "methods.md")[-1][1], namespace)
    monkeypatch.setitem(methods.METHODS, "unsharp", namespace["Unsharp"])
    images = scenes.pair(*scenes.degrade(scenes.ground()))
    single, tiled, cubic = (
        scenes.sharpened(images, method, tile=tile, **scenes.KNOWN)
        for method, tile in (("unsharp", 128), ("unsharp", 64), ("cubic", 128))
    )
    assert scenes.largest_difference(tiled, single) < 0.01
    assert scenes.rmse(single, scenes.ground()) < scenes.rmse(cubic, scenes.ground())


def test_the_ndvi_example_takes_the_ratio_of_reflectances(folder, example, capsys):
    fused = tf.pansharpen(*tf.open_scene(acquisitions.landsat(folder / "landsat"))).compute()
    example("examples/ndvi.py", "ndvi.png", "landsat")
    red, nir = fused.sel(band="red") * 4e-5 - 0.001, fused.sel(band="nir") * 5e-5 - 0.001
    printed = float(re.search(r"NDVI (\S+)\. W", capsys.readouterr().out)[1])
    assert printed == pytest.approx(float(((nir - red) / (nir + red)).mean()), abs=0.0006)


@pytest.mark.slow
def test_the_ndvi_example_finds_the_true_mean(folder, example, capsys):
    example("examples/ndvi.py", "ndvi.png", "delivery")
    gains = tf.open_scene("delivery")[1]["scale"].to_numpy()
    red, _, _, nir = scenes.ground(256) * gains[:, None, None]
    printed = float(re.search(r"NDVI (\S+)\.", capsys.readouterr().out)[1])
    assert printed == pytest.approx(np.mean((nir - red) / (nir + red)), abs=0.02)
    assert (folder / "ndvi.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_papers_experiments_favour_bands_left_in_place(tmp_path, example, capsys):
    scenes.save(tmp_path / "town.tif", np.rint(scenes.ground(64) / 16).astype("uint8"))
    example("examples/paper_experiments.py", tmp_path, "--sigma", 1.7)
    tables = capsys.readouterr().out.split("## ")[1:]
    assert len(tables) == 5
    errors = dict(re.findall(r"^\| (.+?) \| ([\d.]+)", tables[1], re.M))
    in_place, resampled, cubic = (
        float(errors[name])
        for name in ("nlvd", "nlvd, co-registered first", "cubic, co-registered first")
    )
    assert in_place < resampled < cubic

"""Runs the commands and the code of the README and the docs, and the examples with them."""

import json
import re
import runpy
import shlex
import shutil
import sys
from contextlib import ExitStack

import matplotlib
import numpy as np
import pytest
from support import acquisitions, control, products, s3, scenes, views
from support.forks import forked
from support.scenes import ROOT

import tiledfusion as tf
from tiledfusion import methods
from tiledfusion.scene.raster import Raster

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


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
    return named


@pytest.fixture
def example(monkeypatch):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(ROOT / script), run_name="__main__")

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_a_page_runs(page, folder, command, example, request):
    code = "".join(text for _, text in blocks(page))
    buckets = request.getfixturevalue("buckets") if "s3://" in code else {}
    namespace = {}
    with ExitStack() as background:
        for language, text in blocks(page):
            if language == "python":
                exec(text, namespace)
                continue
            for program, *arguments in map(shlex.split, text.splitlines()):
                if program == "dask" and arguments.pop() == "&":
                    background.enter_context(forked("dask", *arguments))
                else:
                    {"tiledfusion": command, "python": example}[program](*arguments)
    stored = [bucket.url(key) for bucket in buckets.values() for key in bucket.keys()]  # noqa: SIM118
    for name in re.findall(r" -o (\S+)", code):
        assert (folder / name).exists() or any(f"{url}/".startswith(f"{name}/") for url in stored)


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

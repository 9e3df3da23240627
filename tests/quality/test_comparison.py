"""`compare`: its table, and its page in a real browser."""

import base64
import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from support import scenes

import tiledfusion as tf
from tiledfusion.methods import find_method
from tiledfusion.quality import comparison, pictures, report
from tiledfusion.quality.close_ups import Disagreement
from tiledfusion.scene.pair import Scene

pytestmark = pytest.mark.slow

HOSTILE = "=1+1<img src=x onerror=alert(1)>"
METHODS = ["cubic", "nlvd", "gsa"]


@pytest.fixture
def page(tmp_path, command):
    pan, ms = scenes.save_pair(tmp_path, *scenes.counts(320))
    with rasterio.open(ms, "r+") as file:
        file.descriptions = [HOSTILE, "b", "c", "d"]
    pan = pan.rename(tmp_path / f"{HOSTILE}.tif")
    command("compare", pan, ms, "-o", tmp_path / "page.html", "--methods", ",".join(METHODS))
    return tmp_path / "page.html"


def test_the_table_keeps_names_as_text(page):
    with page.with_suffix(".csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["method"] for row in rows] == METHODS
    assert float(rows[1]["rmse"]) < float(rows[0]["rmse"])
    assert rows[0]["bands"].startswith(f"'{HOSTILE}") and rows[0]["inputs"].startswith("'=")


def test_a_json_table_against_a_reference(files, tmp_path, command, fuse):
    truth, table = scenes.save(tmp_path / "truth.tif", scenes.ground()), tmp_path / "table.json"
    options = ("--methods", "lbf", "--reference", truth, "--table", table)
    command("compare", *files, "-o", tmp_path / "page.html", *options)
    fused = fuse(*files, "--method", "lbf", "--dtype", "float32")
    expected = scenes.rmse(fused, scenes.ground(), border=0)
    assert json.loads(table.read_text())["methods"][0]["rmse"] == pytest.approx(expected)


def decoded(picture):
    with rasterio.MemoryFile(picture) as file, file.open() as image:
        return image.read()


def compared(names, size=192):
    images = scenes.pair(*scenes.counts(size))
    methods = [find_method(name, {}, 4) for name in names]
    calibration = tf.calibrate(*images, **scenes.KNOWN)
    return comparison.compare(Scene.of(*images), calibration, methods, None, 8)


def test_close_ups_go_where_the_pictures_differ():
    busy = np.random.default_rng(0).integers(0, 200, (3, 500, 610), np.uint8)
    busy[:, 300:] = 100
    changed = busy.copy()
    changed[0, 490:, 600:] += 50
    changed[2, 330:340, 20:30] += 20
    disagreement = Disagreement((500, 610))
    for colours in (busy, changed, busy):
        disagreement.add(colours)
    squares = disagreement.largest()
    found = [(changed - busy)[:, *square] for square in squares]
    assert [part.sum() for part in found] == [5000, 2000]
    assert {part.shape for part in found} == {(3, 144, 144)}


def test_close_ups_show_the_pan_and_the_method_at_their_place():
    result, images = compared(["gsa"]), scenes.pair(*scenes.counts(192))
    fused = scenes.sharpened(images, "gsa", **scenes.KNOWN)
    for shown, image in ((result.pan, images[0].to_numpy()), (result.outcomes[0], fused)):
        values = image[0, *result.squares[0]].ravel()
        reds = decoded(shown.close_ups[0])[0].ravel().astype(int)
        assert np.ptp(reds) > 100 and np.diff(reds[values.argsort()]).min() >= 0


def test_a_difference_has_the_legends_colours_in_any_band():
    error = np.zeros((4, 1, 5))
    error[3, 0], error[0, 0] = [-30, 0, 10, 5, np.nan], [4, 0, -4, 0, 0]
    colours = decoded(pictures.difference_picture(error, 10))[:, 0].T
    low, none, high = pictures.DIFFERENCE_COLOURS
    assert colours[:4, :3] == pytest.approx(
        np.array([low, none, high, np.mean([none, high], axis=0)]), abs=0.51
    )
    assert colours[:, 3].tolist() == [255, 255, 255, 255, 0]


def test_a_figure_without_meaning_is_a_dash_and_never_the_best():
    result = compared(["cubic"])
    (outcome,) = result.outcomes
    outcomes = [
        replace(outcome, scores={**outcome.scores, "colour_noise": value})
        for value in (np.nan, 77.7, 88.8)
    ]
    result = replace(result, outcomes=outcomes)
    text = report.as_html(result, {}, "")
    assert ">–</td>" in text and 'class="best">77.7<' in text and 'class="">88.8<' in text
    table = json.loads(report.as_json(result, {}))
    assert table["version"] == 1 and table["methods"][0]["colour_noise"] is None


@scenes.needs("chromium")
def test_the_page_in_a_browser(page):
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-quic"]
        )
        tab, events = browser.new_page(), []
        for event in ("pageerror", "dialog", "request"):
            tab.on(event, lambda each: events.append(getattr(each, "url", each)))
        tab.goto(page.as_uri())

        assert HOSTILE in tab.inner_text("dl")
        assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert tab.locator(".mark").count() == 2 * tab.locator(".slider").count() > 0
        for first_or_last in (-1, 0):
            tab.get_by_role("button", name="RMSE").click()
            assert tab.locator("tbody th").all_inner_texts()[first_or_last] == "cubic"

        scale = decoded(tab.locator(".scale").screenshot())[:3, 9]
        assert np.allclose(scale[:, [2, 100, -3]].T, pictures.DIFFERENCE_COLOURS, atol=8)

        slider = tab.locator(".slider").first
        for left, right in (("gsa", "nlvd"), ("Pan", "gsa")):
            tab.select_option("#left", left)
            tab.select_option("#right", right)
            slider.click(position={"x": 108, "y": 50})  # a quarter of the way across
            seen = decoded(slider.screenshot())[:3, 1::3, 1::3][:, :144, :144]  # enlarged 3 times
            for name, columns in ((left, slice(0, 30)), (right, slice(42, 144))):
                address = tab.locator(f"#{name} .close-up").first.get_attribute("src")
                expected = decoded(base64.b64decode(address.partition(",")[2]))
                assert np.array_equal(seen[:, :, columns], expected[:, :, columns])
        assert events == [page.as_uri()]
        browser.close()

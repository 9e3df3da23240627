"""`compare`: its table, and its page in a real browser."""

import csv
import json
import shutil

import pytest
import rasterio
from support import scenes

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
        for first_or_last in (-1, 0):
            tab.get_by_role("button", name="RMSE").click()
            assert tab.locator("tbody th").all_inner_texts()[first_or_last] == "cubic"
        tab.locator(".slider input").first.fill("20")
        clip = tab.locator(".slider img").first.evaluate(
            "image => getComputedStyle(image).clipPath"
        )
        assert "20%" in clip
        assert events == [page.as_uri()]
        browser.close()

"""A batch's contact sheet: what it is made from, and how it works in a real browser."""

import json
import os
import re

import numpy as np
import pytest
from support import products, scenes
from support.browser import PHONE, chromium, fits_its_window, opened

import tiledfusion as tf
from tiledfusion.jobs.batch.sheet import write_sheet
from tiledfusion.quality.pictures import png
from tiledfusion.writers.workspace.store import Disk, location_of, store_of

pytestmark = pytest.mark.filterwarnings("error::tiledfusion.TiledFusionWarning")

MARKUP = "<img src=x onerror=alert(1)>\"'&amp; $title"


def released(name, status="done", **more):
    """A scene as the releases wrote it."""
    return {
        "name": name,
        "status": status,
        "inputs": [f"orders/{name}"],
        "acquisition": None,
        "output": f"/fused/{name}.tif",
        "seconds": 1.5,
        "error": "No pan." if status == "failed" else None,
        "notices": [],
    } | more


def judged(name, reasons=(), cloud=None, **more):
    quality = {
        "verdict": "check" if reasons else "ok",
        "reasons": list(reasons),
        "bands": [
            {"name": name, "fit": 0.9, "shift": [3, -4]},
            {"name": "nir", "fit": None, "shift": None},
        ],
        "valid_percent": 100,
        "saturated_percent": None,
        "cloud_percent": cloud,
        "alignment": {"correction": {"east": 1, "north": 2}, "points": 9, "residual": 0.37},
    }
    return released(name, quality=quality, **more)


def save(folder, name, *entries, version=1):
    text = json.dumps({"version": version, "scenes": entries})
    store_of(folder).put(folder / name, text.encode())


def sheet(folder):
    return store_of(folder).read(folder / "index.html").decode()


def cards(folder):
    return re.findall(r'<article [^>]*data-kind="(\w+)".*?<h2>(.*?)</h2>', sheet(folder))


def test_shards_of_a_batch_share_a_sheet(command, tmp_path):
    for number in range(2):
        products.dimap(tmp_path / "orders" / f"order{number}", *scenes.counts(64), ms_corner=(0, 0))
    folder = tmp_path / "fused"
    batch = ("batch", tmp_path / "orders", "-o", folder, "--method", "lbf", *scenes.KNOWN_FLAGS)
    command(*batch, "--shard", "2/2")
    assert "have not reported yet: 1." in sheet(folder)
    command(*batch, "--shard", "1/2")
    assert [name.split("_")[1] for _, name in cards(folder)] == ["order0", "order1"]
    assert "have not reported" not in sheet(folder)
    pictures = re.findall(r'<img [^>]*src="(.*?)"', sheet(folder))
    assert len(set(pictures)) == 4 and all((folder / path).is_file() for path in pictures)


def test_those_to_check_come_first_then_the_failed(tmp_path):
    save(tmp_path, "batch-1-of-2.json", judged("a"), released("b"))
    save(tmp_path, "batch-2-of-2.json", released("c", "failed"), judged("d", ["No band fits."]))
    write_sheet(tmp_path, (1, 2))
    assert cards(tmp_path) == [("check", "d"), ("failed", "c"), ("unjudged", "b"), ("ok", "a")]
    assert all(text in sheet(tmp_path) for text in ("No band fits.", "No pan.", "5.0 px", "0.37 m"))


def test_a_strict_failure_gives_its_reason_once(tmp_path):
    scene = judged("a", ["No band fits."]) | {"status": "failed", "error": "Strict: No band fits."}
    save(tmp_path, "batch.json", scene)
    write_sheet(tmp_path, None)
    assert cards(tmp_path) == [("failed", "a")] and sheet(tmp_path).count("No band fits.") == 1


def test_reports_of_another_shard_count_only_fill_gaps(tmp_path):
    save(tmp_path, "batch-1-of-2.json", released("a", "failed"), judged("b"))
    save(tmp_path, "batch-1-of-3.json", judged("a"))
    save(tmp_path, "batch.json", released("a", "failed"))
    save(tmp_path, "batch-of-mine.json", judged("c"))
    write_sheet(tmp_path, (1, 3))
    assert cards(tmp_path) == [("ok", "a"), ("ok", "b")]
    assert sheet(tmp_path).count("from another run") == 1 and "yet: 2, 3." in sheet(tmp_path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "damaged"),
        (b'{"version": 1, "scenes": [{"na', "damaged"),
        (b"\xff\xfe\xfd", "damaged"),
        (b"[]", "damaged"),
        (json.dumps({"version": 1, "scenes": [released(7)]}).encode(), "damaged"),
        (json.dumps({"version": 1, "scenes": [judged("b", cloud="x")]}).encode(), "damaged"),
        (b'{"version": 99}', "a later tiledfusion"),
    ],
)
def test_a_report_that_cannot_be_used_is_named(tmp_path, content, cause):
    save(tmp_path, "batch-1-of-2.json", judged("a"))
    (tmp_path / "batch-2-of-2.json").write_bytes(content)
    with pytest.warns(tf.TiledFusionWarning, match=f"batch-2-of-2.json: .*{cause}"):
        write_sheet(tmp_path, (1, 2))
    assert cards(tmp_path) == [("ok", "a")] and "batch-2-of-2.json" in sheet(tmp_path)


def test_a_slow_shard_does_not_erase_one_that_finishes_meanwhile(tmp_path, monkeypatch):
    def overtaken(*arguments, **keywords):
        monkeypatch.undo()
        save(tmp_path, "batch-2-of-2.json", judged("b"))
        write_sheet(tmp_path, (2, 2))
        return Disk.put(*arguments, **keywords)

    save(tmp_path, "batch-1-of-2.json", judged("a"))
    monkeypatch.setattr(Disk, "put", overtaken)
    write_sheet(tmp_path, (1, 2))
    assert cards(tmp_path) == [("ok", "a"), ("ok", "b")]


def test_another_page_of_that_name_is_kept(tmp_path):
    save(tmp_path, "batch.json", judged("a"))
    (tmp_path / "index.html").write_text("Mine")
    with pytest.warns(tf.TiledFusionWarning, match="is another page"):
        write_sheet(tmp_path, None)
    assert sheet(tmp_path) == "Mine"


def test_a_sheet_that_cannot_be_written_is_a_notice(tmp_path):
    (tmp_path / "index.html").mkdir()
    with pytest.warns(tf.TiledFusionWarning, match="No contact sheet was written to"):
        write_sheet(tmp_path, None)


def test_a_sheet_in_a_bucket(bucket):
    folder = location_of(bucket.url("fused"))
    for number, name in ((1, "a"), (2, "b")):
        save(folder, f"batch-{number}-of-2.json", judged(name))
        write_sheet(folder, (number, 2))
    assert cards(folder) == [("ok", "a"), ("ok", "b")]


def with_pictures(folder, name, **more):
    path = f"previews/{name}.png"
    (folder / "previews").mkdir(exist_ok=True)
    (folder / path).write_bytes(png(np.zeros((3, 512, 512), np.uint8)))
    return judged(name, preview=path, close_up=path, **more)


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def names(tab):
    return tab.locator(".scene:not([hidden]) h2").all_text_contents()


@scenes.needs("chromium")
def test_sorting_and_filtering_by_keyboard(browser, tmp_path):
    save(
        tmp_path,
        "batch.json",
        judged("s10", cloud=9, date="2021-05-01T10:00:00Z", notices=["A tile is missing."]),
        judged("s2", cloud=80, date="2019-01-01T10:00:00Z"),
        judged("s3", ["No band fits."], cloud=0, date="2020-01-01T10:00:00Z"),
        released("s1", "failed"),
    )
    write_sheet(tmp_path, None)
    with opened(browser, tmp_path / "index.html") as tab:
        assert names(tab) == ["s3", "s1", "s10", "s2"]
        for order, expected, reverse in (
            ("Name", "s1 s2 s3 s10", "s10 s3 s2 s1"),
            ("Date", "s2 s3 s10 s1", "s10 s3 s2 s1"),
            ("Cloud", "s2 s10 s3 s1", "s3 s10 s2 s1"),
        ):
            tab.get_by_label("Sort by").select_option(label=order)
            assert names(tab) == expected.split()
            tab.press("#direction", "Enter")
            assert names(tab) == reverse.split()
        assert "Ascending" in tab.inner_text("#direction")
        tab.get_by_label("All", exact=True).press("ArrowRight")
        assert names(tab) == ["s3"] and tab.inner_text("#shown") == "1 of 4 shown"
        tab.get_by_label("2 ok").press("Space")
        for words, expected in (("TILE 2021", ["s10"]), ("s3", []), ("", ["s10", "s2"])):
            tab.fill("#search", words)
            tab.press("#search", "Enter")
            assert names(tab) == expected
    with opened(browser, tmp_path / "index.html", java_script_enabled=False) as tab:
        assert tab.get_by_text("No band fits.").is_visible()
        assert not tab.locator("form").is_visible()


@scenes.needs("chromium")
def test_odd_names_stay_text_and_find_their_pictures(browser, tmp_path):
    odd = [MARKUP, "a#b?c%41 d\\e", "é" * 100, os.fsdecode(b"caf\xe9")]
    entries = [with_pictures(tmp_path, name, notices=[name], date=name) for name in odd]
    save(tmp_path, "batch.json", *entries, released("x" * 999, "failed", error=f"</p>{MARKUP}"))
    write_sheet(tmp_path, None)
    with opened(browser, tmp_path / "index.html", **PHONE) as tab:
        assert set(names(tab)) == {*odd[:3], "caf\\udce9", "x" * 999}
        assert tab.locator("img").count() == 2 * len(odd)
        for image in tab.locator("img").all():
            image.evaluate("each => (each.scrollIntoView(), each.decode())")
            assert image.evaluate("each => each.naturalWidth") == 512
        assert fits_its_window(tab)
        assert tab.evaluate("all('.scene').every(each => each.scrollWidth <= each.clientWidth)")


@scenes.needs("chromium")
def test_a_close_up_is_not_scaled_and_far_pictures_wait(browser, tmp_path):
    stripes = np.zeros((3, 512, 512), np.uint8)
    stripes[..., ::2] = 255
    (tmp_path / "stripes.png").write_bytes(png(stripes))
    entries = [judged(f"s{n:03}", close_up=f"{n}.png" if n else "stripes.png") for n in range(200)]
    (tmp_path / "199.png").write_bytes(png(stripes))
    save(tmp_path, "batch.json", *entries)
    write_sheet(tmp_path, None)
    with opened(browser, tmp_path / "index.html") as tab:
        (tmp_path / "seen.png").write_bytes(tab.locator(".close-up").first.screenshot())
        row = scenes.read(tmp_path / "seen.png")[0, 50, 10:100].astype(int)
        assert set(np.abs(np.diff(row))) == {255}
        assert tab.locator(".close-up").last.evaluate("each => each.naturalWidth") == 0


def test_a_date_from_the_products_id_is_the_same_everywhere(command, tmp_path):
    order, folder = tmp_path / "undated", tmp_path / "dated"
    products.dimap(order, *scenes.counts(64), ms_corner=(0, 0))
    command("batch", order, "-o", folder, "--stac", "--method", "cubic")
    (item,) = folder.glob("*.stac.json")
    assert json.loads(item.read_text())["properties"]["datetime"] == "2024-03-01T10:45:12Z"
    assert json.loads(command("info", order, "--json").out)["date"] == "2024-03-01T10:45:12Z"
    assert "2024-03-01 10:45" in (folder / "index.html").read_text("utf-8")

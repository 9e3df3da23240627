"""`compare`: its table, and its page in a real browser."""

import base64
import csv
import json
import re
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import rasterio
from support import scenes
from support.browser import PHONE, chromium, fits_its_window, opened, swipe

import tiledfusion as tf
from tiledfusion.methods import find_method
from tiledfusion.quality import comparison, faults, pictures, report
from tiledfusion.quality.close_ups import Disagreement
from tiledfusion.quality.page import as_html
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


@pytest.fixture(scope="module")
def scored():
    """Makes a comparison of methods with given figures. Any other figure is 0."""
    result = compared(["cubic"])

    def with_scores(scores_by_name):
        (base,) = result.outcomes
        zeros = dict.fromkeys(base.scores, 0.0)
        outcomes = [
            replace(base, method=find_method(name, {}, 4), scores=zeros | scores, excused=[])
            for name, scores in scores_by_name.items()
        ]
        return replace(result, outcomes=outcomes)

    return with_scores


def reading_of(text):
    return re.sub("<.*?>", "", text.partition('class="reading">')[2].partition("<h2>")[0])


def cells(text, method, css_class):
    row = re.search(f'<th scope="row" data-value="{method}">.*', text)[0]
    return re.findall(f'class="{css_class}[^>]*>(.*?)</td>', row)


def test_a_figure_without_meaning_is_a_dash_and_never_the_best(scored):
    noises = {"lbf": np.nan, "gsa": 77.7, "bth": 88.8}
    result = scored({name: {"colour_noise": noise} for name, noise in noises.items()})
    text = as_html(result, {}, "")
    assert ">–</td>" in text and "77.7" in cells(text, "gsa", "best")
    assert "88.8" not in cells(text, "bth", "best")
    table = json.loads(report.as_json(result, {}))
    assert table["version"] == 1 and table["methods"][0]["colour_noise"] is None


@pytest.mark.parametrize(
    ("key", "value", "word"),
    [("halo", 0.44, "ringing"), ("black", 9.5, "black"), ("smear", 6, "smear")],
)
def test_a_method_with_a_fault_wins_nothing(scored, key, value, word):
    result = scored(
        {"nlvd": {key: value, "qnr": 0.9}, "gsa": {"ergas": 9}, "bth": {"ergas": 8}, "cubic": {}}
    )
    text = as_html(result, {}, "")
    assert re.match(f"Start with bth.*Avoid.*nlvd: .*{word}.*miss these", reading_of(text))
    assert cells(text, "nlvd", "best") == cells(text, "cubic", "best") == []
    assert list(map(float, cells(text, "nlvd", "fault"))) == [value]
    assert "8.000" in cells(text, "bth", "best")


@pytest.mark.parametrize(
    ("scores", "advice"),
    [
        ({"nlvd": {"halo": 0.4}, "cubic": {}}, "Add the default"),
        ({"nlvd-robust": {"halo": 0.4}}, "belong together"),
        ({"gsa": {"halo": np.nan}}, "larger --window"),
    ],
)
def test_no_method_is_advised_unless_one_is_sound(scored, scores, advice):
    reading = reading_of(as_html(scored(scores), {}, ""))
    assert advice in reading and "Start with" not in reading


def test_smear_counts_on_detail_and_not_on_noise():
    random = np.random.default_rng(0)
    pan = 500 + random.normal(0, 3, (1, 300, 400))  # calm water, with land on its right quarter
    pan[..., 300:] += random.normal(0, 50, (1, 300, 100))
    calm_water = np.where(np.arange(400) < 300, 500, pan)

    def smear(fused):
        return faults.smear_on_detail(*map(da.asarray, (fused, pan, pan)), pan_noise=3)

    assert smear(calm_water) == 0
    assert smear(np.full_like(pan, 500)) == pytest.approx(25, abs=3)


def test_an_unmarked_collar_is_neither_black_pixels_nor_smear(command, tmp_path):
    pan, ms = (image.copy() for image in scenes.counts(256))
    pan[:, :96], ms[:, :24] = 0, 0
    page = tmp_path / "page.html"
    command("compare", *scenes.save_pair(tmp_path, pan, ms), "-o", page, "--methods", "nlvd-robust")
    reading = reading_of(page.read_text("utf-8"))
    with page.with_suffix(".csv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert float(row["black"]) > 10 and float(row["smear"]) > 10
    assert "% of pixels" not in reading and "--nodata 0" in reading


def test_a_guessed_order_of_bands_is_told(command, tmp_path):
    pan, ms = scenes.save_pair(tmp_path, *scenes.counts())
    page = tmp_path / "page.html"
    arguments = ("compare", pan, ms, "-o", page, "--methods", "cubic", "--overwrite")
    assert "--band-names" in command(*arguments).err and "--band-names" in page.read_text("utf-8")
    told = command(*arguments, "--band-names", "blue,green,red,nir").err + page.read_text("utf-8")
    assert "--band-names" not in told and "bands red, green, blue as red" in told


@pytest.mark.skipif(not (scenes.DATA / "rotterdam").exists(), reason="needs the Rotterdam pairs")
def test_rotterdam_steers_away_from_nlvd(command, tmp_path):
    pair = [scenes.DATA / "rotterdam" / name for name in ("pan1.tif", "ms1.tif")]
    page = tmp_path / "page.html"
    command(
        "compare", *pair, "-o", page, "--methods", "nlvd,nlvd-robust", "--window", "0,0,256,256"
    )
    reading = reading_of(page.read_text("utf-8"))
    assert re.match("Start with nlvd-robust.*Avoid.*nlvd: ringing.*black", reading)


@scenes.needs("chromium")
def test_the_page_in_a_browser(page):
    with chromium() as browser:
        with opened(browser, page) as tab:
            assert HOSTILE in tab.inner_text("main > dl")
            assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
            assert tab.locator("figure").count() == tab.locator("figure > figcaption").count()
            assert tab.locator(".mark").count() == 2 * tab.locator(".slider").count() > 0
            check_sorting(tab)
            check_legend(tab)
            check_slider(tab)
        with opened(browser, page, **PHONE) as tab:
            assert fits_its_window(tab)
            check_swipes(tab)
            check_names_and_headings_stay_in_view(tab)


def check_sorting(tab):
    heading = tab.get_by_role("button", name="RMSE")
    for first_or_last, arrow in ((-1, "▲"), (0, "▼")):
        heading.press("Enter")
        assert tab.locator("tbody th a").all_inner_texts()[first_or_last] == "cubic"
        assert arrow in heading.evaluate("each => getComputedStyle(each, '::before').content")
    tab.get_by_role("button", name="Method").click()
    assert tab.locator("tbody th a").all_inner_texts() == sorted(METHODS)


def check_legend(tab):
    scale = decoded(tab.locator(".scale").first.screenshot())[:3, 5]
    ends_and_middle = scale[:, [2, scale.shape[1] // 2, -3]].T
    assert np.allclose(ends_and_middle, pictures.DIFFERENCE_COLOURS, atol=8)
    assert "in counts" in tab.inner_text("figcaption:has(.legend)")


def check_slider(tab):
    slider = tab.locator(".slider").first
    for left, right in (("gsa", "nlvd"), ("Pan", "gsa")):
        tab.select_option("#left", left)
        tab.select_option("#right", right)
        captions = tab.locator(".sides").first.locator("span").all_inner_texts()
        assert [caption.split()[0] for caption in captions] == [left, right]
        slider.click(position={"x": 108, "y": 50})  # a quarter of the way across
        seen = decoded(slider.screenshot())[:3, 1::3, 1::3][:, :144, :144]  # enlarged 3 times
        for name, columns in ((left, slice(0, 30)), (right, slice(42, 144))):
            address = tab.locator(f"#{name} .close-up").first.get_attribute("src")
            expected = decoded(base64.b64decode(address.partition(",")[2]))
            assert np.array_equal(seen[:, :, columns], expected[:, :, columns])
    tab.keyboard.press("ArrowRight")
    assert divide(slider) == "26%"


def divide(slider):
    return slider.evaluate("each => getComputedStyle(each).getPropertyValue('--split')")


def check_swipes(tab):
    slider = tab.locator(".slider").first
    slider.evaluate("each => each.scrollIntoView({block: 'center'})")
    box, top = slider.bounding_box(), tab.evaluate("scrollY")
    start = (box["x"] + box["width"] / 2, 350)
    swipe(tab, start, (box["width"] / 32, 1))
    assert (divide(slider), tab.evaluate("scrollY")) == ("75%", top)
    swipe(tab, start, (2, -20))
    tab.wait_for_function(f"() => scrollY > {top + 50}")
    assert divide(slider) == "75%"


def check_names_and_headings_stay_in_view(tab):
    is_on_top = """each => {
        const box = each.getBoundingClientRect();
        return each.contains(document.elementFromPoint(box.left + 4, box.top + 4));
    }"""
    tab.reload()  # which ends the swipe's glide
    for name in METHODS:
        link = tab.locator(f"tbody a[href='#{name}']")
        link.evaluate("each => each.scrollIntoView({block: 'center'})")
        assert tab.locator(".table").evaluate("each => (each.scrollLeft = 9999, each.scrollLeft)")
        assert link.evaluate(is_on_top)
        link.click()
        assert tab.locator(f"#{name} h3").evaluate(is_on_top)

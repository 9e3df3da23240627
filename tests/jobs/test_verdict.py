"""Which scenes are to be checked, and what becomes of them."""

import json
import shutil

import numpy as np
import pytest
import rasterio
from support import control, products, scenes, skies, views
from support.scenes import DATA, KNOWN_FLAGS, counts, degrade, ground, needs_data

import tiledfusion as tf
from tiledfusion.calibration import sample
from tiledfusion.jobs.fuse import info
from tiledfusion.jobs.fusion_run import FusionRun

pytestmark = pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")

PAN, MS = counts(128, noise=2)
QUICK = ("--method", "lbf")
FOOT = 0.3048


def quality(*inputs, **options):
    return info(*inputs, method="lbf", **options).facts["quality"]


def reasons(*inputs, **options):
    found = quality(*inputs, **options)
    assert found["verdict"] == ("check" if found["reasons"] else "ok")
    return " ".join(found["reasons"])


def tagged(path):
    with rasterio.open(path) as file:
        return json.loads(file.tags()["tiledfusion"])["quality"]


def sensor_pair(folder, ms=MS, east=0.0):
    """Its RPCs are made for heights of 50 to 250 m."""
    paths = folder / "pan.tif", folder / "ms.tif"
    for path, pixels, ratio in zip(paths, (PAN, ms), (1, 4), strict=True):
        rpcs = scenes.rpcs(ratio)
        rpcs.long_off += east
        scenes.save(path, pixels, crs=None, transform=None, rpcs=rpcs)
    return paths


@pytest.fixture
def mirrored(tmp_path):
    return scenes.save_pair(tmp_path / "mirrored", PAN, MS[:, :, ::-1])


@pytest.mark.parametrize(
    "options",
    [{}, {"shift": "local"}, scenes.KNOWN, {"bands": "3,1"}, {"window": (0, 0, 32, 32)}],
)
def test_a_mirrored_ms_is_flagged_and_a_sound_one_is_not(options, mirrored, files):
    assert "No band fits" in reasons(*mirrored, **options)
    assert not reasons(*files, **options)


def test_a_saved_calibration_is_judged_on_the_scene_that_it_is_used_for(mirrored, files):
    sound, unsound = (tf.calibrate(*tf.open_scene(*pair)) for pair in (files, mirrored))
    assert "No band fits" in reasons(*mirrored, calibration=sound)
    assert not reasons(*files, calibration=unsound)
    assert max(band["fit"] for band in quality(*mirrored, calibration=sound)["bands"]) < 0.3


def test_a_saved_calibration_suits_any_window_and_band(tmp_path):
    pan, ms = PAN.copy(), np.concatenate([MS[:3], MS[3:, ::-1]])
    pan[:, :40, :40] = 0
    pair = scenes.save_pair(tmp_path, pan, ms, nodata=0)
    saved = tf.calibrate(*tf.open_scene(*pair))
    for window in [(0, 0, 16, 16), (127, 127, 1, 1), (50, 0, 1, 128), (30, 30, 12, 12)]:
        assert not reasons(*pair, calibration=saved, window=window)
    found = quality(*pair, calibration=saved, bands="4")
    assert found["verdict"] == "ok" and found["bands"][0]["fit"] < 0.3


def test_shifts_that_are_huge_ignored_or_varying(tmp_path):
    far = scenes.save_pair(tmp_path / "far", *counts(256, shifts=(0, 16), noise=2))
    assert "lies 16 pan pixels" in reasons(*far)
    assert "about 16 pan pixels from where the given shift" in reasons(*far, shift="none")
    assert not reasons(*far, shift=(0, 16))
    drifting = (image.to_numpy() for image in scenes.drifting(ground(448), noise=2))
    drifting = scenes.save_pair(tmp_path / "drifting", *drifting)
    assert "varies" in reasons(*drifting)
    assert not reasons(*drifting, shift="local")


def swell(seed):
    return degrade(np.array([200 + 8 * skies.smooth_noise((256, 256), 5, seed)] * 4), noise=2)


HARMLESS = {
    "calm sea": lambda: degrade(np.full((4, 256, 256), 200.0), noise=3),
    "swell that has moved": lambda: (swell(0)[0], swell(1)[1]),
    "snow": lambda: degrade(3000 + swell(0)[0].repeat(4, 0) / 8, noise=10),
    "cloud": lambda: [image.to_numpy() for image in skies.cloudy(ground(256), 0.7)],
    "overcast": lambda: [
        image.to_numpy() for image in skies.cloudy(ground(256) * 0 + 3500, 1, offset=(16, 0))
    ],
    "one bad band": lambda: (PAN, np.concatenate([MS[:3], MS[3:, ::-1]])),
    "one value": scenes.flat,
}


@pytest.mark.parametrize("kind", HARMLESS)
def test_what_is_no_reason(kind, tmp_path):
    assert not reasons(*scenes.save_pair(tmp_path, *HARMLESS[kind]()))


def test_heights_and_gaps_under_the_map(tmp_path):
    pair = sensor_pair(tmp_path)

    def with_dem(heights, **options):
        return reasons(*pair, dem=views.save_dem(tmp_path / "dem.tif", heights, 10), **options)

    land = np.full((100, 100), 150.0)
    assert not with_dem(land)
    assert "in feet" in with_dem(land / FOOT)
    assert "--height" in reasons(*pair, height=900)
    # The scene's middle lies 8 posts west of the DEM's.
    holed = np.where(np.arange(100) < 42, np.nan, land)
    assert "no heights for" in with_dem(holed)
    assert "no heights for" in with_dem(land[:, :16])
    assert not with_dem(holed, window=(0, 112, 16, 16))
    assert not with_dem(holed * 0 + 2)  # the sea


def test_a_weak_alignment(tmp_path):
    pair, path = sensor_pair(tmp_path), tmp_path / "points.csv"
    control.save_table(path, control.points_of(scenes.rpcs(), 128))
    sound = quality(*pair, gcps=path)
    assert sound["verdict"] == "ok" and sound["alignment"]["residual"] < 0.1
    table = np.genfromtxt(path, delimiter=",", names=True)
    table["row"] += 5.5 * (-1) ** np.arange(len(table))
    np.savetxt(path, table, delimiter=",", header=",".join(table.dtype.names), comments="")
    assert "alignment is weak" in reasons(*pair, gcps=path)


@pytest.mark.parametrize(("is_surveyed", "tolerance"), [(False, 0.01), (True, 2)])
def test_the_percentages_are_the_true_counts(is_surveyed, tolerance, tmp_path, monkeypatch):
    pan, ms = counts(448, noise=2)
    pan, ms = np.minimum(pan, 2047), np.minimum(ms, 2047)
    pan[:, 100:180, 150:], ms[1, 25:45, 38:] = 2047, 2047
    pan[:, :, :112], ms[:, :, :28] = 0, 0
    if is_surveyed:
        monkeypatch.setattr(sample, "WHOLE_UP_TO", 256)
        monkeypatch.setattr(sample, "SITE", 112)
    found = quality(*scenes.save_pair(tmp_path, pan, ms, nodata=0))
    saturated = (pan[0] == 2047) | (ms == 2047).any(axis=0).repeat(4, 0).repeat(4, 1)
    assert found["valid_percent"] == pytest.approx(75, abs=tolerance)
    assert found["saturated_percent"] == pytest.approx(saturated.mean() / 0.0075, abs=tolerance)


@pytest.mark.parametrize(
    ("make", "pattern", "before", "stated", "percent"),
    [
        (
            products.dimap,
            "DIM*",
            "</Dimap_Document>",
            "<CLOUD_COVERAGE>71.5</CLOUD_COVERAGE>",
            71.5,
        ),
        (products.maxar, "*.IMD", "satId", "cloudCover = 0.715;\n", 71.5),
        (products.maxar, "*.IMD", "satId", "cloudCover = -999;\n", None),
    ],
)
def test_the_vendors_cloud_is_only_a_figure(make, pattern, before, stated, percent, tmp_path):
    make(tmp_path, PAN, MS)
    for path in tmp_path.rglob(pattern):
        path.write_text(path.read_text().replace(before, stated + before))
    found = quality(tmp_path)
    assert (found["cloud_percent"], found["verdict"]) == (percent, "ok")


def test_strict_fails_before_any_tile_and_keeps_an_earlier_output(mirrored, files, command, out):
    arguments = ("fuse", *mirrored, "-o", out, *QUICK)
    assert "No band fits" in command(*arguments, "--strict", status=1).err
    with pytest.raises(tf.RunError, match="Nothing is written"):
        tf.fuse(*mirrored, output=out, strict=True)
    assert not list(out.parent.glob("out.tif*"))
    assert "verdict: check" in command(*arguments).err
    assert "is kept" in command(*arguments, "--strict", "--resume", status=1).err
    assert tagged(out) == quality(*mirrored)
    out.write_bytes(cut_short := out.read_bytes()[:-100])
    command(*arguments, "--strict", "--resume", status=1)
    assert out.read_bytes() == cut_short
    command("fuse", *files, "-o", out, *QUICK, "--strict", "--overwrite")
    assert tagged(out)["verdict"] == "ok"


def test_convert_and_mosaic_pass_reasons_on(mirrored, command, out, tmp_path):
    command("fuse", *mirrored, "-o", out, *QUICK, *KNOWN_FLAGS)
    for name in ("convert", "mosaic"):
        arguments = (name, out, "-o", tmp_path / f"{name}.tif")
        command(*arguments, "--strict", status=1)
        command(*arguments)
        assert "No band fits" in tagged(tmp_path / f"{name}.tif")["reasons"][0]
    pan, _ = sensor_pair(tmp_path / "sensor")
    command("convert", pan, "-o", tmp_path / "map.tif", "--height", 900, "--strict", status=1)


@pytest.fixture
def batch(command, tmp_path):
    """Five scenes and their DEMs. Returns the table, and the scenes' records by their folders."""
    sensor_pair(tmp_path / "sound1")
    sensor_pair(tmp_path / "mirrored", MS[:, :, ::-1])
    sensor_pair(tmp_path / "feet", east=0.05)
    sensor_pair(tmp_path / "broken")[1].write_bytes(b"II*\0")
    sensor_pair(tmp_path / "sound2", MS + 1)
    names = ("sound1", "mirrored", "feet", "broken", "sound2")
    (tmp_path / "list.txt").write_text("\n".join(f"{n}/pan.tif {n}/ms.tif" for n in names))
    land = np.full((60, 60), 150.0)
    views.save_dem(tmp_path / "dems" / "metres.tif", land, 30)
    views.save_dem(tmp_path / "dems" / "feet.tif", land / FOOT, 30, (1.45, 43.6))

    def run(*more, status=1):
        options = ("-o", tmp_path / "fused", "--dem", tmp_path / "dems", *QUICK, "--quiet", *more)
        result = command("batch", tmp_path / "list.txt", *options, status=status)
        name = "batch-1-of-1.json" if "--shard" in more else "batch.json"
        records = json.loads((tmp_path / "fused" / name).read_text())["scenes"]
        return result.out, {next(n for n in names if n in each["name"]): each for each in records}

    return run


def kept(records):
    keys = ("quality", "notices", "seconds")
    return {name: [each[key] for key in keys] for name, each in records.items() if name != "broken"}


def test_exactly_the_doubtful_scenes_of_a_batch_are_flagged_in_every_run(batch, tmp_path):
    table, first = batch()
    verdicts = {
        name: each["quality"] and each["quality"]["verdict"] for name, each in first.items()
    }
    flagged = {"mirrored": "check", "feet": "check", "broken": None}
    assert verdicts == {"sound1": "ok", "sound2": "ok", **flagged}
    assert first["mirrored"]["notices"] and first["broken"]["status"] == "failed"
    closing = table.partition("2 to check:")[2]
    assert "mirrored" in closing and "feet" in closing and "sound" not in closing

    table, second = batch()
    assert second["feet"]["status"] == "skipped" and closing in table
    assert kept(second) == kept(first)
    (tmp_path / "fused" / "batch.json").unlink()
    assert kept(batch("--shard", "1/1")[1]) == kept(first)
    shutil.rmtree(tmp_path / "fused" / "records")  # as an earlier release left the folder
    assert kept(batch()[1]) == kept(first)


def test_a_stopped_strict_batch_keeps_what_it_finished(batch, tmp_path, monkeypatch):
    write, written = FusionRun.write, []

    def stop_after_one(run, *arguments):
        if written:
            raise KeyboardInterrupt
        written.append(write(run, *arguments))
        return written[0]

    with monkeypatch.context() as patch, pytest.raises(FileNotFoundError):  # it has no report
        patch.setattr(FusionRun, "write", stop_after_one)
        batch("--strict", status=130)
    _, records = batch("--strict")
    failed = {name for name, each in records.items() if each["status"] == "failed"}
    assert failed == {"mirrored", "feet", "broken"}
    assert records["feet"]["quality"]["verdict"] == "check"
    (skipped,) = (each for each in records.values() if each["status"] == "skipped")
    assert skipped["seconds"] >= written[0].seconds > 0
    assert len(list((tmp_path / "fused").glob("*.tif"))) == 2


REAL = [
    ["giza/pan.tif", "giza/ms.tif"],
    ["giza-bundle"],
    [f"landsat8/B{number}.tif" for number in (8, 2, 3, 4, 5)],
    ["montana/landsat7"],
    ["montana/landsat8"],
    *([f"rotterdam/pan{number}.tif", f"rotterdam/ms{number}.tif"] for number in (1, 3)),
    *([f"landsat7-pairs/{k}{n}.tif" for k in ("pan", "ms")] for n in (3, 12, 15, 22, 27, 34)),
]


@needs_data
@pytest.mark.parametrize("names", REAL, ids=lambda names: names[0])
def test_no_real_pair_is_flagged(names):
    found = quality(*(DATA / name for name in names))
    assert found["reasons"] == []
    stated = {"montana/landsat7": 32, "montana/landsat8": 38.27}
    assert found["cloud_percent"] == stated.get(names[0])


@needs_data
def test_giza_is_sound_on_its_dem_and_not_on_that_in_feet(tmp_path):
    assert not reasons(DATA / "giza-bundle", dem=DATA / "giza/dem.tif")
    with rasterio.open(DATA / "giza/dem.tif") as dem:
        place = {"crs": dem.crs, "transform": dem.transform}
        feet = scenes.save(tmp_path / "feet.tif", dem.read() / FOOT, **place)
    assert "in feet" in reasons(DATA / "giza-bundle", dem=feet)

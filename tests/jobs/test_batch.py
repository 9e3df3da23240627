"""Many scenes into one folder."""

import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from support import products, scenes
from support.forks import forked
from support.processes import wait_until
from support.scenes import KNOWN, KNOWN_FLAGS, counts, read

import tiledfusion as tf
from tiledfusion.jobs.fusion_run import FusionRun

QUICK = ("--method", "lbf", *KNOWN_FLAGS)
PAN, MS = counts(64)


def order(folder, number=0, **options):
    """All have one product name. Order n has n added to its counts."""
    products.dimap(folder, PAN + number, MS + number, ms_corner=(0, 0), **options)
    return folder


def expected(number):
    pair = scenes.pair(PAN + number, MS + number)
    return tf.pansharpen(*pair, "lbf", dtype="uint16", **KNOWN).to_numpy()


def zipped(folder):
    shutil.make_archive(folder, "zip", folder)
    shutil.rmtree(folder)
    return folder.with_suffix(".zip")


def reported(folder, name="batch.json"):
    return json.loads((folder / name).read_text())["scenes"]


def statuses(folder):
    return [scene["status"] for scene in reported(folder)]


@pytest.fixture
def orders(tmp_path):
    for number in range(3):
        order(tmp_path / "orders" / f"order{number}", number)
    return tmp_path / "orders"


@pytest.fixture
def results(tmp_path):
    return tmp_path / "results"


@pytest.fixture
def batch(command, results):
    return lambda *arguments, status=0: command(
        "batch", *arguments, "-o", results, *QUICK, status=status
    )


def test_folders_archives_and_stereo_orders(batch, orders, results):
    zipped(orders / "order1")
    shutil.rmtree(orders / "order2")
    for number, time in ((2, "201301010000001"), (3, "201301010000301")):
        order(orders / "stereo" / f"view{number}", number, time=time)
    zipped(orders / "stereo")
    shutil.make_archive(orders / "order0" / "shapes", "zip", scenes.ROOT / ".ci")
    (orders / "notes").mkdir()
    (orders / "notes" / "todo.md").touch()

    assert "notes holds no delivery" in batch(orders).err
    assert statuses(results) == ["done"] * 4
    for number, scene in enumerate(reported(results)):
        assert np.array_equal(read(results / f"{scene['name']}.tif"), expected(number))


def test_names_do_not_depend_on_the_other_inputs_or_on_how_they_are_given(batch, orders, results):
    batch(orders / "order1")
    batch(orders / "order2", orders / "order1", orders / "order1")
    assert statuses(results) == ["skipped", "done"]
    batch(orders.parent)
    assert statuses(results) == ["done", "skipped", "skipped"]
    assert len(list(results.iterdir())) == 3 + 4  # the report, sheet, previews and records


def test_orders_with_the_same_names_get_distinct_outputs(batch, tmp_path, results):
    batch(*(order(tmp_path / f"year{n}" / "orders" / "city", n) for n in (0, 1)))
    for number, scene in enumerate(reported(results)):
        assert np.array_equal(read(results / f"{scene['name']}.tif"), expected(number))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_list_in_a_file(encoding, batch, orders, tmp_path, results):
    (orders / "order1").rename(orders / "order 1")
    scenes.save_pair(tmp_path / "pair", PAN + 2, MS + 2)
    lines = ["# wanted", str(orders / "order0"), "", "orders/order 1", "pair/pan.tif pair/ms.tif"]
    (tmp_path / "list.txt").write_bytes("\r\n".join([*lines, "void"]).encode(encoding))
    assert "void does not exist" in batch(tmp_path / "list.txt", status=1).out
    outputs = [results / f"{scene['name']}.tif" for scene in reported(results)]
    for output, number in zip(outputs, (1, 0, 2), strict=False):
        assert np.array_equal(read(output), expected(number))
    assert statuses(results) == ["done", "done", "done", "failed"]


def _cut_archive(folder):
    archive = zipped(folder)
    archive.write_bytes(archive.read_bytes()[:2000])


BREAKAGES = {
    "cut archive": _cut_archive,
    "no MS": lambda folder: shutil.rmtree(folder / "IMG_MS_002"),
    "no tile": lambda folder: next(folder.glob("IMG_P*/*.TIF")).unlink(),
    "bad XML": lambda folder: next(folder.glob("IMG_P*/DIM*")).write_text("<Dimap"),
}


@pytest.mark.slow
@pytest.mark.parametrize("breakage", BREAKAGES)
def test_a_broken_scene_is_named_and_stops_no_other(breakage, batch, orders, results):
    BREAKAGES[breakage](orders / "order1")
    assert "2 done, 1 failed" in batch(orders, status=1).out
    _, broken, last = reported(results)
    assert "order1" in broken["name"] and "order1" in broken["error"]
    assert np.array_equal(read(results / f"{last['name']}.tif"), expected(2))
    assert not list(results.glob("*order1*"))


def test_a_scene_that_failed_midway_starts_again_once_it_is_mended(batch, tmp_path, results):
    pan, ms = (np.tile(image, (1, 40, 1)) for image in (PAN, MS))
    products.dimap(tmp_path / "long", pan, ms, ms_corner=(0, 0))
    tile = next(tmp_path.glob("long/IMG_P*/*.TIF"))
    whole = tile.read_bytes()
    tile.write_bytes(whole[: len(whole) * 9 // 10])
    batch(tmp_path / "long", "--tile", 256, status=1)
    tile.write_bytes(whole)
    batch(tmp_path / "long", "--tile", 256)
    assert read(next(results.glob("*.tif"))).shape[1] == 2560


def test_finished_scenes_are_left_alone(batch, orders, results, monkeypatch):
    batch(orders)
    times = [path.stat().st_mtime_ns for path in sorted(results.glob("*.tif"))]
    with monkeypatch.context() as patched:
        patched.delattr(FusionRun, "_calibrate")
        assert "3 skipped" in batch(orders).out
    assert "exists" in batch(orders, "--bands", "1", status=1).out
    assert times == [path.stat().st_mtime_ns for path in sorted(results.glob("*.tif"))]
    assert "3 done" in batch(orders, "--bands", "1", "--overwrite").out


def test_a_scene_counts_for_the_share_of_its_tiles_that_is_written(batch, tmp_path, monkeypatch):
    products.dimap(tmp_path / "large", *counts(512), ms_corner=(0, 0))
    shares = []
    monkeypatch.setattr(
        "tiledfusion.jobs.batch.progress.BatchProgress.advance",
        lambda _, name, share: shares.append(share),
    )
    batch(tmp_path / "large", "--tile", "256", "--co", "BLOCKSIZE=256", "--format", "cog")
    assert shares == [0.25, 0.5, 0.75, 1, 1]  # the four tiles, and then the scene's end


def test_a_dry_run_lists_the_work_and_writes_nothing(batch, orders, results):
    assert "3 to do" in batch(orders, "--dry-run").out
    assert not results.exists()
    batch(orders / "order0")
    assert "1 exists, 2 to do" in batch(orders, "--dry-run").out


def test_options_of_fuse_apply_to_every_scene(batch, orders, results, tmp_path):
    batch(orders, "--format", "zarr", "--bands", "3,1", "--save-calibration", tmp_path / "fits")
    for number, scene in enumerate(reported(results)):
        assert np.array_equal(read(results / f"{scene['name']}.zarr"), expected(number)[[2, 0]])
        assert len(tf.Calibration.load(tmp_path / "fits" / f"{scene['name']}.json").bands) == 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--shard", "0/2"), "from 1 to N"),
        (("--shard", "3"), "K/N"),
        (("--param", "colour=1"), "no parameter"),
        (("--dem", "void.tif"), "void.tif does not exist"),
        (("--calibration", "void.json"), "void.json"),
        (("void",), "void does not exist"),
    ],
)
def test_a_mistake_that_would_fail_every_scene_is_refused(options, cause, batch, orders, results):
    assert cause in batch(orders, *options, status=2).err
    assert not results.exists()


def test_two_shards_at_once_one_killed_and_run_again(tmp_path, results, batch):
    orders = tmp_path / "orders"
    for number in range(20):
        order(orders / f"order{number:02}", number)
    BREAKAGES["no tile"](orders / "order07")
    arguments = ("tiledfusion", "batch", orders, "-o", results, *QUICK, "--shard")
    with (
        forked(*arguments, "1/2") as killed,
        forked(*arguments, "2/2") as other,
    ):
        wait_until(lambda: any(results.glob("*order04*")), killed)
        killed.kill()
        assert other.wait() == 1 and "order07" in other.out
    assert "skipped" in batch(orders, "--shard", "1/2").out

    shards = [reported(results, f"batch-{number}-of-2.json") for number in (1, 2)]
    assert list(map(len, shards)) == [10, 10]
    assert len(list(results.iterdir())) == 19 + 5  # two reports, sheet, previews and records
    for number in set(range(20)) - {7}:
        assert np.array_equal(read(next(results.glob(f"*order{number:02}*"))), expected(number))


def test_scenes_overlap_on_a_cluster(batch, orders, results, monkeypatch):
    calibrate, arrivals = FusionRun._calibrate, iter([True, True, False])
    both_began = threading.Barrier(2, timeout=60)

    def calibrate_together(run):
        if next(arrivals):
            both_began.wait()
        return calibrate(run)

    monkeypatch.setattr(FusionRun, "_calibrate", calibrate_together)
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **loopback) as cluster:
        shown = batch(orders, "--scheduler", cluster.scheduler_address).err
    assert "3/3 scenes" in shown and "tile" not in shown
    for number, scene in enumerate(reported(results)):
        assert np.array_equal(read(results / f"{scene['name']}.tif"), expected(number))


def test_the_slurm_example_takes_its_share(orders, results):
    variables = {"ARRAY_TASK_ID": "2", "ARRAY_TASK_COUNT": "3", "CPUS_PER_TASK": "1"}
    environment = os.environ | {f"SLURM_{name}": value for name, value in variables.items()}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    script = scenes.ROOT / "examples" / "array.sbatch"
    subprocess.run(["bash", script, orders, results], env=environment, check=True)
    assert [path.name.split("_")[1] for path in results.glob("*.tif")] == ["order1"]


def test_a_table_of_scenes(batch, orders, tmp_path, results):
    (tmp_path / "scenes.csv").write_text("city,order\nCairo,orders/order1\n")
    batch(tmp_path / "scenes.csv")
    (scene,) = reported(results)
    assert np.array_equal(read(scene["output"]), expected(1))


def test_a_long_name_in_another_script_is_shortened(batch, tmp_path, results):
    batch(order(tmp_path / ("京" * 80) / ("北" * 80)))
    (scene,) = reported(results)
    assert np.array_equal(read(scene["output"]), expected(0))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_in_an_old_code_page_stops_no_other_scene(batch, orders, results):
    (orders / "order1").rename(orders / os.fsdecode(b"caf\xe9"))
    assert (
        "caf\\xe9 cannot be understood: its name is not UTF-8. Rename"
        in batch(orders, status=1).out
    )
    assert statuses(results) == ["failed", "done", "done"]


def test_an_unusable_name_of_an_output_stops_no_other_scene(batch, orders, results):
    batch(orders / "order0")
    output = Path(reported(results)[0]["output"])
    output.unlink()
    output.symlink_to(output)
    assert "leads back to itself" in batch(orders, "--dry-run", status=1).out
    batch(orders, status=1)
    assert statuses(results) == ["failed", "done", "done"]

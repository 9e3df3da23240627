"""What a program that runs the command gets: a log, and JSON."""

import io
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import products, scenes

from tiledfusion import console
from tiledfusion.cli import reporting
from tiledfusion.engine import progress

QUICK = ("--method", "brovey", *scenes.KNOWN_FLAGS)
DATED = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ "


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def orders(tmp_path):
    for name in ("cairo", "luxor"):
        products.dimap(tmp_path / "orders" / name, *scenes.counts(64), ms_corner=(0, 0))
    return tmp_path / "orders"


def count_to_four():
    with progress.progress_bar("work", 4, shown=True, done=1) as bar:
        for _ in range(3):
            bar.update()


@pytest.mark.parametrize(("seconds", "counts"), [(0, ["2", "3", "4"]), (3600, ["4"])])
def test_a_log_gets_a_dated_line_now_and_then(seconds, counts, monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_EVERY", seconds)
    count_to_four()
    lines = capsys.readouterr().err.split("\n")[:-1]
    form = rf"{DATED}work: (\d)/4 tiles in [\d:]+(, about [\d:]+ left)?"
    assert [re.fullmatch(form, line)[1] for line in lines] == counts


@pytest.mark.parametrize("screen", [Terminal, Notebook])
def test_a_screen_gets_a_bar(screen, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen())
    count_to_four()
    assert re.search(r"\rwork: 100%.* 4/4 tiles", sys.stderr.getvalue())


def test_lines_are_whole_and_plain_in_any_encoding(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.TextIOWrapper(io.BytesIO(), "ascii"))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(console.say, ["2 × 3 é\r\x1b"] * 200))
    assert sys.stderr.buffer.getvalue() == b"2 x 3 \\xe9\\r\\x1b\n" * 200


def test_fuse_prints_a_few_lines_unless_it_is_verbose(command, files, out):
    arguments = ("fuse", *files, "-o", out, *QUICK, "--overwrite")
    first, last = command(*arguments).err.splitlines()
    assert first.startswith("Fusing with brovey") and last.startswith(f"Wrote {out}")
    assert command("info", *files, *QUICK).out.split("\n\n")[1] in command(*arguments, "-v").err


def test_a_batch_logs_each_scene_and_prints_its_report(command, orders, tmp_path):
    arguments = ("batch", orders, "-o", tmp_path / "fused", *QUICK, "--json")
    planned = json.loads(command(*arguments, "--dry-run").out)
    assert [scene["status"] for scene in planned["scenes"]] == ["to do"] * 2
    result = command(*arguments)
    assert json.loads(result.out) == json.loads((tmp_path / "fused" / "batch.json").read_text())
    for name in (scene["name"] for scene in planned["scenes"]):
        assert re.findall(rf"^{DATED}{name}: (\w+)", result.err, re.M) == ["started", "done"]
    assert "\r" not in result.err and "2 done" in result.err
    assert command(*arguments).err.count(": skipped, verdict ") == 2


def test_a_comparison_logs_its_methods(command, files, tmp_path):
    arguments = ("-o", tmp_path / "page.html", "--methods", "cubic,brovey", *scenes.KNOWN_FLAGS)
    said = command("compare", *files, *arguments).err
    assert re.search(f"{DATED}comparing: 2/2 methods", said) and "\r" not in said


@pytest.mark.parametrize("name", ["fuse", "convert", "mosaic"])
def test_json_is_the_record_of_a_run_and_of_its_failure(name, command, files, out):
    inputs = {"fuse": [*files, *QUICK], "convert": files[1:], "mosaic": files[1:] * 2}[name]
    arguments = (name, *inputs, "-o", out, "--json")
    for is_written in (True, False):
        record = json.loads(command(*arguments, "--resume").out)
        assert (record["output"], record["written"]) == (str(out), is_written)
    for wrong, words in (((), "exists"), (("--workers", "many"), "many")):
        failure = json.loads(command(*arguments, *wrong, status=2).out)
        assert words in failure["error"] and failure["exit_status"] == 2


def test_a_doubtful_result_is_the_last_word(command, tmp_path, out):
    pan, ms = scenes.counts(256)
    mirrored = scenes.save_pair(tmp_path, pan, ms[:, :, ::-1])
    arguments = ("fuse", *mirrored, "-o", out, "--method", "brovey", "--overwrite", "--json")
    for loudness in ((), ("-q",), ("-v",)):
        result = command(*arguments, *loudness)
        quality = json.loads(result.out)["quality"]
        assert "verdict: check" in result.err and result.err.endswith(f"{quality['reasons'][-1]}\n")
    assert json.loads(command(*arguments, "--strict", status=1).out)["quality"] == quality


def test_json_has_no_nan_and_no_credentials(capsys):
    reporting.print_json({"fits": (float("nan"), 0.5), "dem": "https://me:pw@host/a.tif?sig=1"})
    assert json.loads(capsys.readouterr().out) == {"fits": [None, 0.5], "dem": "https://host/a.tif"}


def test_a_run_outlives_its_readers(orders, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    words = ["batch", orders, "-o", tmp_path / "fused", *QUICK, "--json", "-v"]
    done = subprocess.run(
        [sys.executable, "-m", "tiledfusion", *map(str, words)],
        stdout=writing,
        stderr=writing,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    os.close(writing)
    assert done.returncode == 0 and len(list((tmp_path / "fused").glob("*.tif"))) == 2

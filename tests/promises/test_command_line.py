"""Scripts that were written for a release's command still run, and parse what it prints."""

import csv
import json
import signal

import pytest

import tiledfusion as tf
from tiledfusion import cli

from .interface import flags_of, key_paths
from .release import FIRST, each_release, folder_of, interface_of, read_json, released


@pytest.fixture
def calibrated(inputs):
    return (*inputs, "--calibration", folder_of(FIRST) / "calibration.json")


@pytest.mark.parametrize(("name", "flags"), released("commands"))
def test_commands_keep_their_flags(name, flags):
    current = flags_of(cli.commands.commands[name])
    for flag, form in flags.items():
        assert current[flag]["takes_value"] == form["takes_value"], flag
        assert current[flag]["repeats"] or not form["repeats"], flag  # it may come to repeat


@pytest.mark.parametrize("flag", ["-h", "--help", "--version"])
def test_the_top_level_flags_answer(command, flag):
    assert "tiledfusion" in command(flag).out


@each_release
def test_info_keeps_its_json_keys(release, command, inputs):
    printed = json.loads(command("info", *inputs, "--json").out)
    assert set(interface_of(release)["json_keys"]["info"]) <= key_paths(printed)


@each_release
def test_assess_keeps_its_json_keys_and_their_meaning(release, command, inputs):
    calibrated = (*inputs, "--calibration", folder_of(release) / "calibration.json")
    against = ("--reference", inputs[0].with_name("truth.tif"), "--inputs", *calibrated)
    printed = json.loads(command("assess", folder_of(release) / "nlvd.tif", *against, "--json").out)
    indices = interface_of(release)["indices"]
    assert {key: printed.get(key) for key in indices} == pytest.approx(indices, rel=1e-3)


@pytest.fixture
def compare(command, calibrated, tmp_path):
    def run(table_name):
        files = ("-o", tmp_path / "page.html", "--table", tmp_path / table_name)
        command("compare", *calibrated, "--methods", "cubic,brovey", *files)
        return (tmp_path / table_name).read_text("utf-8")

    return run


@each_release
def test_compare_keeps_its_json_table(release, compare):
    table, stored = json.loads(compare("table.json")), read_json(release, "table.json")
    assert key_paths(stored) <= key_paths(table)
    for key in ("version", "inputs", "bands", "window"):
        assert table[key] == stored[key]


@each_release
def test_compare_keeps_its_csv_columns(release, compare):
    rows = list(csv.DictReader(compare("table.csv").splitlines()))
    stored = list(
        csv.DictReader((folder_of(release) / "table.csv").read_text("utf-8").splitlines())
    )
    assert stored[0].keys() <= rows[0].keys()
    assert [row["method"] for row in rows] == [row["method"] for row in stored]


@pytest.mark.parametrize("fault", ["no command", "no inputs", "unknown flag", "unknown method"])
def test_bad_usage_exits_with_2(command, inputs, fault):
    arguments = {
        "no command": (),
        "no inputs": ("fuse",),
        "unknown flag": ("info", *inputs, "--no-such-flag"),
        "unknown method": ("info", *inputs, "--method", "unknown"),
    }[fault]
    assert command(*arguments, status=2).err


def test_an_existing_output_exits_with_2_and_is_kept(command, calibrated, out):
    out.write_text("precious")
    command("fuse", *calibrated, "-o", out, status=2)
    assert out.read_text() == "precious"


@pytest.mark.parametrize("error", [tf.RunError("failed"), MemoryError(), OSError()])
def test_a_failed_run_exits_with_1(command, monkeypatch, error):
    def fail(**options):
        raise error

    monkeypatch.delenv("TILEDFUSION_TRACEBACK", raising=False)
    monkeypatch.setattr(cli.commands.commands["methods"], "callback", fail)
    assert command("methods", status=1).err.startswith("Error:")


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_exits_with_128_plus_its_number(command, monkeypatch, number, status):
    def stop(**options):
        signal.raise_signal(number)

    monkeypatch.setattr(cli.commands.commands["methods"], "callback", stop)
    # A shell starts its background jobs with SIGINT ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert "Stopped" in command("methods", status=status).err
    finally:
        signal.signal(signal.SIGINT, previous)

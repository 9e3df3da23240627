"""A newcomer's mistakes: each error says what to do instead."""

import pytest
from support import products
from support.scenes import KNOWN_FLAGS, counts

QUICK = ("--method", "cubic", *KNOWN_FLAGS)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ("-o results/", "names a folder"),
        ("-o taken", "name a file in it"),
        ("-o map.tif --memory-limit 4", "Give a unit"),
        ("-o look.jpg", "add --stretch"),
        ("-o map.tif --dtype uint8", "--stretch for an 8-bit picture"),
    ],
)
def test_a_wrong_option(options, advice, command, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").mkdir()
    before = set(tmp_path.iterdir())
    assert advice in command("fuse", *files, *QUICK, *options.split(), status=2).err
    assert set(tmp_path.iterdir()) == before


def test_fuse_and_batch_mixed_up(command, refusal, files, tmp_path):
    for name in "ab":
        products.dimap(tmp_path / "orders" / name, *counts(64), ms_corner=(0, 0))
    assert "tiledfusion batch" in refusal(tmp_path / "orders")
    assert (
        "give a .txt or .csv file" in command("batch", *files, "-o", tmp_path / "all", status=1).out
    )


def test_resuming_onto_another_runs_output(command, files, out):
    arguments = ("fuse", *files, *QUICK, "-o", out, "--resume")
    command(*arguments)
    assert "not made from these inputs" in command(*arguments, "--bands", 1, status=2).err

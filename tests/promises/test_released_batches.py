"""A batch that a release finished is taken as complete, and its scenes get their verdicts."""

import json
import os
import subprocess
import sys

from support import scenes


def test_a_finished_scene_gets_a_verdict_and_keeps_its_notices(second_release, command, tmp_path):
    pan, ms = scenes.counts()
    scenes.save_pair(tmp_path / "mirrored", pan, ms[:, :, ::-1])
    (tmp_path / "list.txt").write_text("mirrored/pan.tif mirrored/ms.tif")
    arguments = ["batch", tmp_path / "list.txt", "-o", tmp_path / "fused", "--method", "lbf"]
    subprocess.run(
        [sys.executable, "-m", "tiledfusion", *arguments],
        cwd=second_release,
        env=os.environ | {"PYTHONPATH": str(second_release)},
        check=True,
        capture_output=True,
    )
    report = tmp_path / "fused" / "batch.json"
    (before,) = json.loads(report.read_text())["scenes"]
    assert before["notices"] and "quality" not in before
    for _ in range(2):
        assert "1 to check" in command(*arguments).out
        (after,) = json.loads(report.read_text())["scenes"]
        assert (after["status"], after["quality"]["verdict"]) == ("skipped", "check")
        assert (after["notices"], after["seconds"]) == (before["notices"], before["seconds"])

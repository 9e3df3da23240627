"""How far a batch has got: one bar for all scenes, and a line as each starts and ends."""

import threading

from tiledfusion import console
from tiledfusion.engine.progress import Progress
from tiledfusion.jobs.batch.report import SceneOutcome


class BatchProgress:
    """A scene counts for the share of its tiles that is done."""

    def __init__(self, scenes: int, shown: bool) -> None:
        self.bar = Progress("batch", scenes, shown and scenes > 0, unit="scenes")
        self._scenes, self._shown = scenes, shown
        self._shares: dict[str, float] = {}
        self._lock = threading.Lock()

    def start(self, name: str) -> None:
        with self._lock:
            self._shares[name] = 0
            if self._shown and not console.is_watched():
                console.log(f"{name}: started, scene {len(self._shares)} of {self._scenes}")

    def advance(self, name: str, share: float) -> None:
        with self._lock:
            self._shares[name] = share
            self.bar.update(sum(self._shares.values()) - self.bar.done)

    def end(self, scene: SceneOutcome) -> None:
        if self._shown:
            verdict = f", verdict {scene.quality['verdict']}" if scene.quality else ""
            # A skipped scene's seconds are those of the run that made it.
            took = "" if scene.status == "skipped" else f" after {scene.seconds:.1f} s"
            console.log(f"{scene.name}: {scene.status}{took}{verdict}")
        self.advance(scene.name, 1)

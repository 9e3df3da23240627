"""A run that is killed at 70% and resumed, beside a whole one."""

import hashlib
import math

from support.processes import finished_parts, running, wait_until

from benchmarks.harness import Setting, timed


def run(setting: Setting) -> None:
    def digest() -> str:
        with setting.output.open("rb") as file:
            found = hashlib.file_digest(file, "sha256").hexdigest()
        setting.output.unlink()
        return found

    setting.warm_up()
    command, tiles = setting.fuse(setting.scene()), math.ceil(setting.size / 1024) ** 2
    whole, expected = timed(command), digest()
    with running(*command) as process:
        wait_until(lambda: len(finished_parts(setting.output)) >= int(0.7 * tiles), process, 3600)
    resumed = timed([*command, "--resume"])
    print(
        f"\nA whole run takes {whole.seconds:.1f} s and the resumed one {resumed.seconds:.1f} s: "
        f"{resumed.seconds / whole.seconds:.2f} of it. Their files are "
        f"{'identical' if digest() == expected else 'DIFFERENT'}."
    )

"""Lines for whoever follows a run: on a terminal, in a notebook, or later in a log."""

import os
import re
import sys
import threading
import time
from contextlib import nullcontext, suppress

from tiledfusion.redaction import redacted

_PLAIN = str.maketrans({"×": "x", "°": " deg", "²": "2", "µ": "u", "σ": "sigma", "…": "..."})
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # a file's name can hold any of them
_speaking = threading.RLock()


def is_watched() -> bool:
    """Whether standard error can redraw a line, as a terminal or a notebook does."""
    stream = sys.stderr
    if stream is None or getattr(stream, "closed", False):
        return False
    if any(kind.__module__.startswith("ipykernel.") for kind in type(stream).__mro__):
        return True
    return hasattr(stream, "isatty") and stream.isatty() and os.environ.get("TERM") != "dumb"


def _encodable(text: str, encoding: str) -> str:
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_PLAIN).encode(encoding, "backslashreplace").decode(encoding)
    return text


def say(text: str) -> None:
    """Whole lines on standard error, above any bar. No run fails for lack of a reader."""
    stream, bars = sys.stderr, sys.modules.get("tqdm")
    if stream is None:
        return
    text = _CONTROLS.sub(lambda found: repr(found[0])[1:-1], redacted(text))
    text = _encodable(text, getattr(stream, "encoding", None) or "utf-8")
    aside = bars.tqdm.external_write_mode(stream) if bars and is_watched() else nullcontext()
    # A closed pipe or a full disk raises OSError, and a closed file ValueError.
    with suppress(OSError, ValueError), aside, _speaking:
        stream.write(f"{text}\n")
        stream.flush()


def log(event: str) -> None:
    """Say it after the date and the time, in UTC."""
    say(f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())} {event}")

"""Small files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tiledfusion.errors import RunError


@contextmanager
def naming_failures(path: os.PathLike | str) -> Iterator[None]:
    """Report a failure to write, such as a full disk, with the file's name."""
    try:
        yield
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name that takes the place of `path` if the block succeeds."""
    temporary = path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    with naming_failures(path):
        try:
            yield temporary
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)

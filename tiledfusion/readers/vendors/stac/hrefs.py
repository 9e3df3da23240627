"""Where an item's links lead. Those of a remote item never lead to this machine's files."""

import os
import posixpath
import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import url2pathname

from tiledfusion.errors import InputError
from tiledfusion.storage.address import Address, is_address
from tiledfusion.storage.reading import Link

_SCHEME_OR_ROOT = re.compile(r"[a-z][a-z0-9+.-]*:|/", re.I)  # a drive counts as a scheme


def path_of(name: str) -> str:
    """The path of a file: URL. Any other name is returned as it is."""
    if not name.lower().startswith("file:"):
        return name
    url = urlsplit(name)
    return url2pathname(
        url.path if url.netloc in ("", "localhost") else f"//{url.netloc}{url.path}"
    )


def _beside_file(base: str, relative: str) -> str:
    path = Path(base).parent / relative
    return os.path.realpath(path) if ".." in path.parts and "\0" not in relative else str(path)


def _beside_address(base: str, relative: str) -> list[str]:
    link = Link.parse(base)
    if link.address.is_web and "?" in relative:  # it has a signature of its own
        return [urljoin(base, relative)]
    spellings = [unquote(relative)] if link.address.is_web else [relative, unquote(relative)]
    keys = (posixpath.normpath(f"{link.address.parent.key or '.'}/{name}") for name in spellings)
    return [link.at(key).url for key in keys if key.split("/")[0] != ".."]


@dataclass(frozen=True)
class Whereabouts:
    """Where a document came from."""

    label: str  # what messages call it
    bases: tuple[str, ...]  # absolute paths or addresses of the document, the likeliest first
    is_remote: bool

    def places(self, href: str) -> list[str]:
        """The absolute paths and addresses that `href` may mean, the likeliest first."""
        href = href.strip()
        if is_address(href):
            Address.parse(href)  # only a check
            return [href]
        name, places = href.replace("\\", "/"), []
        if not _SCHEME_OR_ROOT.match(name):
            for base in self.bases:
                if is_address(base):
                    places += _beside_address(base, name)
                elif not self.is_remote:
                    places += [_beside_file(base, each) for each in (name, unquote(name))]
        elif not self.is_remote:
            places = [path_of(name), unquote(name)][: 1 if name.lower().startswith("file:") else 2]
        if not places:
            raise InputError(
                f"{self.label} is remote, and refers to {href!r}, which is not on its server. A "
                "remote item cannot lead to local files: if you trust it, save it as a file here."
            )
        return list(dict.fromkeys(places))

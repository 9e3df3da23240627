"""One request to a web server.

fsspec's own functions take a failing server for a missing file, and a whole file for a range.
"""

import re
from typing import Any, NamedTuple
from urllib.parse import quote, urljoin

from tiledfusion.storage.retries import NotFound, Refused, StoreError

_MOST_REDIRECTS = 10
_REDIRECTS = (301, 302, 303, 307, 308)
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.I)


class Fetched(NamedTuple):
    content: bytes  # as it is stored, even if that is gzipped
    size: int  # of the whole file
    headers: Any


def is_gzipped(headers: Any) -> bool:
    """Google's second header stays where it inflates an object on the way."""
    return "gzip" in (
        headers.get("Content-Encoding"),
        headers.get("x-goog-stored-content-encoding"),
    )


async def _answer_to(system: Any, url: str, headers: dict[str, str]) -> Any:
    """Follows redirects. aiohttp would respell them, and a signature covers a link's exact text."""
    session = await system.set_session()
    for _ in range(_MOST_REDIRECTS + 1):
        target = system.encode_url(quote(url, safe="%/:?@!$&'()*+,;=[]~#"))
        answer = await session.get(
            target, headers=headers, allow_redirects=False, auto_decompress=False
        )
        if answer.status not in _REDIRECTS or "Location" not in answer.headers:
            return answer
        answer.release()
        url = urljoin(url, answer.headers["Location"])
    raise Refused("the server redirects without end")


async def _fetched(answer: Any, span: range) -> Fetched:
    if answer.status == 416 and span.start == 0:  # an empty file
        return Fetched(b"", 0, answer.headers)
    answer.raise_for_status()
    if answer.status not in (200, 206):
        raise Refused(f"the server sends no file ({answer.status})")
    content = bytearray()
    while len(content) <= span.stop and (more := await answer.content.read(span.stop)):
        content += more
    if span.start == 0 and answer.content_type == "text/html" and _WEB_PAGE.match(content):
        raise NotFound("the server sends a web page, and no file of that name")
    size = answer.headers.get("Content-Range", "").rpartition("/")[2]
    if answer.status == 206 and size.isdigit():
        return Fetched(bytes(content), int(size), answer.headers)
    if answer.status != 200 or (len(content) > span.stop and not is_gzipped(answer.headers)):
        raise StoreError("the server cannot send parts of a file. Download it first")
    return Fetched(bytes(content[span.start : span.stop]), len(content), answer.headers)


def fetch(system: Any, url: str, span: range) -> Fetched:
    """A span of a file, and its size too: a signed link would refuse a HEAD."""
    from fsspec.asyn import sync

    async def get() -> Fetched:
        headers = {"Range": f"bytes={span.start}-{span.stop - 1}", "Accept-Encoding": "identity"}
        async with await _answer_to(system, url.replace("#", "%23"), headers) as answer:
            return await _fetched(answer, span)

    return sync(system.loop, get)

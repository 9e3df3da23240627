"""Google Cloud Storage, by its JSON API. gcsfs gives the credentials and the connections.

gcsfs's own calls would repeat each request six times, log each refusal with a traceback, and list
a whole bucket to show one folder.
"""

import base64
import json
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode

from tiledfusion.storage.address import Address
from tiledfusion.storage.retries import StoreError, request
from tiledfusion.storage.services.base import (
    NAMES_A_PAGE,
    Entry,
    Page,
    Service,
    Stat,
    content_type,
    md5_of,
)

_MORE_IS_AWAITED = 308


class _Answer(NamedTuple):
    status: int
    headers: Any
    body: bytes


def _url(system: Any, path: str, area: str = "", **query: Any) -> str:
    query["userProject"] = os.environ.get("GS_USER_PROJECT")
    given = urlencode({name: value for name, value in query.items() if value}, quote_via=quote)
    return f"{system.base.removesuffix('storage/v1/')}{area}storage/v1/{path}?{given}"


def _path(address: Address) -> str:
    return f"b/{address.bucket}/o/{quote(address.key, safe='')}"


def _send(
    system: Any, method: str, url: str, headers: dict | None = None, body: bytes | None = None
) -> _Answer:
    """One request. An object arrives as it is stored, even if that is gzipped."""
    from fsspec.asyn import sync
    from yarl import URL

    is_download = "alt=media" in url
    headers = {**(headers or {}), "Accept-Encoding": "gzip"}
    system.credentials.apply(headers)

    async def send() -> _Answer:
        session = await system._set_session()
        async with session.request(
            method,
            URL(url, encoded=True),
            headers=headers,
            data=body,
            allow_redirects=method == "GET",
            auto_decompress=not is_download,
        ) as answer:
            content = await answer.read()
            if not answer.ok:
                with suppress(ValueError, KeyError, TypeError):
                    answer.reason = json.loads(content)["error"]["message"]
                if "requester pays" in answer.reason:
                    raise StoreError("its requester pays. Name your project in GS_USER_PROJECT")
                answer.raise_for_status()
            return _Answer(answer.status, answer.headers, content)

    return sync(system.loop, send)


def _call(address: Address, method: str, path: str, **query: Any) -> dict[str, Any]:
    def call(system: Any) -> dict[str, Any]:
        return json.loads(_send(system, method, _url(system, path, **query)).body or "{}")

    return request(address, call)


def _download(system: Any, address: Address, span: range | None) -> _Answer:
    headers = {"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {}
    return _send(system, "GET", _url(system, _path(address), "download/", alt="media"), headers)


def _entry_of(item: dict[str, Any]) -> Entry:
    return Entry(int(item["size"]), base64.b64decode(item.get("md5Hash", "")).hex())


class Google(Service):
    def _fetch(self, system: Any, address: Address, span: range | None) -> bytes:
        answer = _download(system, address, span)
        is_whole = answer.status == 200  # Google may ignore the range of a gzipped object
        return answer.body[span.start : span.stop] if span and is_whole else answer.body

    def stat(self, address: Address) -> Stat:
        item = _call(address, "GET", _path(address))
        entry, encoding = _entry_of(item), item.get("contentEncoding")
        if entry.size and not encoding and "contentType" not in item:  # it has no labels to tell by
            first = request(address, lambda system: _download(system, address, range(1)))
            encoding = first.headers.get("Content-Encoding")
        return Stat(entry, item.get("etag"), encoding)

    def _page(self, folder: Address, prefix: str, is_deep: bool, token: str | None) -> Page:
        query = {"prefix": prefix, "delimiter": None if is_deep else "/", "pageToken": token}
        page = _call(folder, "GET", f"b/{folder.bucket}/o", maxResults=NAMES_A_PAGE, **query)
        objects = {item["name"]: _entry_of(item) for item in page.get("items", [])}
        return Page(objects, page.get("prefixes", []), page.get("nextPageToken"))

    @staticmethod
    def _upload_url(system: Any, address: Address, kind: str) -> str:
        return _url(system, f"b/{address.bucket}/o", "upload/", uploadType=kind)

    def put(self, address: Address, content: bytes) -> str:
        boundary, digest = secrets.token_hex(16), md5_of(content)
        facts = json.dumps({"name": address.key, "md5Hash": base64.b64encode(digest).decode()})
        start = (
            f"--{boundary}\r\nContent-Type: application/json; charset=UTF-8\r\n\r\n{facts}\r\n"
            f"--{boundary}\r\nContent-Type: {content_type(address)}\r\n\r\n"
        )
        body = b"".join([start.encode(), content, f"\r\n--{boundary}--".encode()])
        headers = {"Content-Type": f'multipart/related; boundary="{boundary}"'}

        def send(system: Any) -> None:
            _send(system, "POST", self._upload_url(system, address, "multipart"), headers, body)

        request(address, send)
        return digest.hex()

    def copy(self, source: Address, target: Address) -> None:
        path = f"{_path(source)}/rewriteTo/{_path(target)}"
        state = _call(target, "POST", path)
        while not state["done"]:
            state = _call(target, "POST", path, rewriteToken=state["rewriteToken"])

    def _remove_one(self, address: Address) -> None:
        _call(address, "DELETE", _path(address))

    def _upload_parts(
        self, address: Address, parts: Iterator[bytes], size: int, when_ready: Callable[[], None]
    ) -> None:
        def begin(system: Any) -> str:
            facts = json.dumps({"name": address.key, "contentType": content_type(address)})
            url = self._upload_url(system, address, "resumable")
            headers = {"Content-Type": "application/json"}
            return _send(system, "POST", url, headers, facts.encode()).headers["Location"]

        def send(part: bytes, start: int) -> None:
            """Google skips the bytes that it has already, so a part may be sent again."""
            last = start + len(part) - 1
            headers = {"Content-Range": f"bytes {start}-{last}/{size if last + 1 == size else '*'}"}

            def attempt(system: Any) -> None:
                answer = _send(system, "PUT", upload, headers, part)
                has_all = answer.headers.get("Range") == f"bytes=0-{last}" and last + 1 < size
                if answer.status == _MORE_IS_AWAITED and not has_all:
                    raise ConnectionError("it kept only some of a part")

            request(address, attempt)

        upload, start, held = request(address, begin), 0, next(parts)
        for part in parts:  # the last part makes the object appear, so one is held back
            send(held, start)
            start, held = start + len(held), part
        when_ready()
        send(held, start)

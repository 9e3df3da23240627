"""Azure Blob Storage and Data Lake, by Azure's own client. adlfs gives it the credentials.

adlfs's calls would wait a minute to repeat each request, and list a whole container to show one
folder.

In Data Lake a folder is a blob too. It comes with its first file, and stays after its last.
"""

import secrets
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from tiledfusion.storage.address import Address
from tiledfusion.storage.overlapping import in_order
from tiledfusion.storage.retries import NotFound, StoreError, request
from tiledfusion.storage.services.base import (
    NAMES_A_PAGE,
    PARTS_AT_ONCE,
    Entry,
    Page,
    Service,
    Stat,
    content_type,
    md5_of,
)
from tiledfusion.storage.stores import TIMEOUT

_COPY_WAITS = (0.1, 0.5, 2, 5, 15, 30, 60)  # seconds
_ONE_TRY = {"retry_total": 0, "read_timeout": TIMEOUT}  # `retries.py` makes the others


def _blob(system: Any, address: Address) -> Any:
    return system.service_client.get_blob_client(address.bucket, address.key)


def _awaited(system: Any, function: Callable[[], Awaitable]) -> Any:
    from fsspec.asyn import sync

    return sync(system.loop, function)


def _call(method: str, address: Address, *arguments: Any, **options: Any) -> Any:
    def call(system: Any) -> Any:
        function = getattr(_blob(system, address), method)
        return _awaited(system, lambda: function(*arguments, **options, **_ONE_TRY))

    return request(address, call)


def _labels(address: Address) -> Any:
    from azure.storage.blob import ContentSettings

    return ContentSettings(content_type=content_type(address))


def _is_folder(blob: Any) -> bool:
    """By Data Lake's mark or adlfs's. A prefix in a listing has no size."""
    marks = {
        name.lower(): value.lower() for name, value in (blob.get("metadata") or {}).items() if value
    }
    is_marked = "true" in (marks.get("hdi_isfolder"), marks.get("is_directory"))
    return blob.get("size") is None or (is_marked and not blob.size)


def _entry_of(blob: Any) -> Entry:
    return Entry(blob.size, bytes(blob.content_settings.content_md5 or b"").hex())


class Azure(Service):
    def _fetch(self, system: Any, address: Address, span: range | None) -> bytes:
        """Not by `download_blob`, which repeats a cut answer whatever it is told."""
        from azure.core.exceptions import HttpResponseError
        from azure.core.pipeline.transport import HttpRequest

        blob = _blob(system, address)
        headers = {"x-ms-version": blob.api_version}
        headers |= {"x-ms-range": f"bytes={span.start}-{span.stop - 1}"} if span else {}

        async def fetch() -> bytes:
            asking = HttpRequest("GET", blob.url, headers)
            answer = (await blob._pipeline.run(asking, stream=True, **_ONE_TRY)).http_response
            if answer.status_code >= 300:
                await answer.load_body()
                raise HttpResponseError(response=answer)
            pieces = answer.stream_download(blob._pipeline, decompress=False)
            return b"".join([piece async for piece in pieces])

        return _awaited(system, fetch)

    def stat(self, address: Address) -> Stat:
        blob = _call("get_blob_properties", address)
        if _is_folder(blob):
            raise NotFound("the server has no file of that name (404)")
        return Stat(_entry_of(blob), blob.etag, blob.content_settings.content_encoding)

    def _page(self, folder: Address, prefix: str, is_deep: bool, token: str | None) -> Page:
        async def fetch(container: Any) -> Page:
            listing = container.list_blobs if is_deep else container.walk_blobs
            pages = listing(
                name_starts_with=prefix or None,
                include=["metadata"],
                results_per_page=NAMES_A_PAGE,
                **_ONE_TRY,
            ).by_page(token)
            blobs = [blob async for blob in await anext(pages)]
            objects = {blob.name: _entry_of(blob) for blob in blobs if not _is_folder(blob)}
            folders = [blob.name for blob in blobs if _is_folder(blob)]
            return Page(objects, folders, pages.continuation_token)

        def ask(system: Any) -> Page:
            container = system.service_client.get_container_client(folder.bucket)
            return _awaited(system, lambda: fetch(container))

        return request(folder, ask)

    def put(self, address: Address, content: bytes) -> str:
        _call("upload_blob", address, content, overwrite=True, content_settings=_labels(address))
        return md5_of(content).hex()

    def copy(self, source: Address, target: Address) -> None:
        """Azure may answer before it has copied, and shows an empty object meanwhile."""
        url = request(source, lambda system: _blob(system, source).url)
        status, waits = _call("start_copy_from_url", target, url)["copy_status"], iter(_COPY_WAITS)
        while status == "pending" and (wait := next(waits, None)):
            time.sleep(wait)
            status = _call("get_blob_properties", target).copy.status
        if status != "success":
            raise StoreError(f"the server did not finish copying {source}")

    def _remove_one(self, address: Address) -> None:
        async def remove(system: Any) -> None:
            try:
                await _blob(system, address).delete_blob(**_ONE_TRY)
            except Exception as error:
                if getattr(error, "error_code", None) != "DirectoryIsNotEmpty":  # so no object
                    raise

        request(address, lambda system: _awaited(system, lambda: remove(system)))

    def remove_empty_folders(self, folder: Address) -> None:
        inner = [key for page in self._pages(folder, "", is_deep=True) for key in page.folders]
        for key in sorted(inner, reverse=True):  # each before the one that holds it
            self.remove([Address(folder.scheme, folder.bucket, key)])
        if self.entry(folder) is None:
            self.remove([folder])

    def _upload_parts(
        self, address: Address, parts: Iterator[bytes], size: int, when_ready: Callable[[], None]
    ) -> None:
        def send(part: bytes) -> str:
            name = secrets.token_hex(16)
            _call("stage_block", address, name, part)
            return name

        blocks = list(in_order(send, parts, PARTS_AT_ONCE))
        when_ready()
        _call("commit_block_list", address, blocks, content_settings=_labels(address))

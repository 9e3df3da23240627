"""The requests that a bucket takes. Each is safe to repeat, and is retried."""

import base64
import hashlib
import mimetypes
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from tiledfusion.errors import InputError, notify
from tiledfusion.storage.address import Address
from tiledfusion.storage.overlapping import in_order
from tiledfusion.storage.retries import Denied, NotFound, StoreError, request

REQUESTS_AT_ONCE = 8
_PARTS_AT_ONCE = 4
_COPY_WAITS = (0.1, 0.5, 2, 5, 15, 30, 60)  # seconds
_DELETIONS_A_REQUEST = 1000  # S3's limit
# S3 takes up to 10,000 parts of 5 MiB to 5 GiB, Azure 50,000 blocks, and Google any number of
# multiples of 256 KiB. These suit all three.
_MOST_PARTS = 10_000
_LEAST_PART = 8 << 20
_LARGEST_WHOLE = _LEAST_PART  # bytes that go up in one request


@dataclass(frozen=True)
class Entry:
    """What a listing tells of an object."""

    size: int
    checksum: str  # as `Service.put` gives it; empty if the service shows none


def writable_address(text: str) -> Address:
    address = Address.parse(text)
    if address.is_web:
        raise InputError(f"{address} cannot be written. Use s3://, gs:// or az://, or a path.")
    if "?" in text:
        raise InputError(f"Give {text} without a query: credentials come from the environment.")
    if {"", ".", ".."} & set(address.key.split("/")):
        raise InputError(f"{address} names no object. Give one such as s3://bucket/folder/out.tif.")
    return address


def part_size(size: int) -> int:
    """The bytes in each part of an upload of `size` bytes, but for the last."""
    return _LEAST_PART * max(-(-size // (_MOST_PARTS * _LEAST_PART)), 1)


def _in_parts(pieces: Iterable[bytes], size: int) -> Iterator[bytes]:
    """The same bytes in parts of `part_size`. It fails unless there are `size` of them."""
    each, waiting, count = part_size(size), bytearray(), 0
    for piece in pieces:
        waiting += piece
        count += len(piece)
        while len(waiting) >= each:
            yield bytes(waiting[:each])
            del waiting[:each]
    if count != size:
        raise StoreError(f"it came to {count} bytes, and not the {size} that were planned")
    if waiting:
        yield bytes(waiting)


def all_of(span: range, content: bytes) -> bytes:
    """Within a request: a short answer counts as a dropped connection, and so is repeated."""
    if len(content) != len(span):
        raise ConnectionError(f"it sent {len(content)} bytes of {len(span)}")
    return content


class Service:
    """Any object store, by what all of fsspec's file systems offer."""

    def read(self, address: Address, span: range | None = None, is_exact: bool = False) -> bytes:
        """A span may end, but must not begin, beyond the object. If `is_exact`, it does neither."""
        ends = {} if span is None else {"start": span.start, "end": span.stop}

        def ask(system: Any) -> bytes:
            content = system.cat_file(address.path, **ends)
            return all_of(span, content) if span and is_exact else content

        return request(address, ask)

    def stat(self, address: Address) -> dict[str, Any]:
        """What fsspec tells of an object. Raises NotFound for a prefix too."""
        facts = request(address, lambda system: system.info(address.path)) if address.key else {}
        if facts.get("type") != "file":
            raise NotFound("the server has no file of that name (404)")
        return facts

    def entry(self, address: Address) -> Entry | None:
        try:
            return self._entry_from(self.stat(address))
        except NotFound:
            return None

    @staticmethod
    def _entry_from(facts: dict[str, Any]) -> Entry:
        of_google = base64.b64decode(facts.get("md5Hash") or "")
        of_azure = (facts.get("content_settings") or {}).get("content_md5") or b""
        return Entry(facts["size"], (of_google or bytes(of_azure)).hex())

    def check_bucket(self, address: Address) -> None:
        """Raises NotFound unless the address's bucket exists."""
        try:
            request(address, lambda system: system.ls(address.path))
        except NotFound:
            request(address, lambda system: system.ls(address.bucket))

    def names_in(self, folder: Address, start: str = "") -> Iterator[str]:
        """The objects and prefixes directly under a prefix, whose names begin with `start`."""
        try:
            paths = request(folder, lambda system: system.ls(folder.path, detail=False))
        except NotFound:
            return iter(())
        names = (path.strip("/").removeprefix(folder.path).lstrip("/") for path in paths)
        return (name for name in names if name and name.startswith(start))

    def objects_under(
        self, folder: Address, start: str = "", is_deep: bool = True
    ) -> dict[str, Entry]:
        """By the rest of their keys, which begins with `start`. At any depth, if `is_deep`."""
        depth = None if is_deep else 1
        try:
            found = request(folder, lambda fs: fs.find(folder.path, maxdepth=depth, detail=True))
        except NotFound:
            return {}
        if not isinstance(found, dict):  # adlfs's answer where the name is an object's
            return {}
        return {
            path.lstrip("/").removeprefix(f"{folder.path}/"): self._entry_from(facts)
            for path, facts in found.items()
            if path.lstrip("/").startswith(f"{folder.path}/{start}")
        }

    def put(self, address: Address, content: bytes) -> str:
        """Store an object, which appears whole. Returns the checksum that listings will show."""
        request(address, lambda system: system.pipe_file(address.path, content))
        return hashlib.md5(content, usedforsecurity=False).hexdigest()

    def copy(self, source: Address, target: Address) -> None:
        """Within the service: the bytes do not pass through this machine."""
        request(source, lambda system: system.cp_file(source.path, target.path))
        # Azure may answer before it has copied, and shows an empty object meanwhile.
        original, waits = self.entry(source), iter(_COPY_WAITS)
        while not (original and (copy := self.entry(target)) and copy.size == original.size):
            if (wait := next(waits, None)) is None:
                raise StoreError(f"the server did not finish copying {source}")
            time.sleep(wait)

    def remove(self, addresses: Sequence[Address]) -> None:
        """Objects of one bucket, whether or not they exist."""

        def remove_one(address: Address) -> None:
            with suppress(NotFound):
                request(address, lambda system: system.rm_file(address.path))

        list(in_order(remove_one, addresses, REQUESTS_AT_ONCE))

    def upload(
        self, address: Address, pieces: Iterable[bytes], size: int, when_ready: Callable[[], None]
    ) -> None:
        """Store an object of any size, with a few parts in memory.

        `when_ready` is called last before the object appears, and may stop that by raising.
        """
        parts = _in_parts(pieces, size)
        if size > _LARGEST_WHOLE:
            self._upload_parts(address, parts, size, when_ready)
        else:
            content = b"".join(parts)
            when_ready()
            self.put(address, content)

    def _upload_parts(
        self, address: Address, parts: Iterator[bytes], size: int, when_ready: Callable[[], None]
    ) -> None:
        """A buffered file's calls cannot be repeated. Its library retries the requests in them."""

        def once(method: Callable[..., Any], *arguments: Any) -> None:
            request(address, lambda _: method(*arguments), repeated=False)

        file = request(address, lambda fs: fs.open(address.path, "wb", block_size=part_size(size)))
        try:
            for part in parts:
                once(file.write, part)
            when_ready()
            once(file.close)
        except BaseException:
            try:
                with suppress(StoreError):  # the service drops what is left after a week
                    once(file.discard)
            finally:
                file.closed = True  # or the garbage collector would commit the first parts
            raise

    def abort_uploads(self, address: Address) -> None:
        """Those that killed runs left of an object. Google and Azure drop theirs themselves."""


class S3(Service):
    """By S3's own calls, so that each page and each part is retried alone."""

    @staticmethod
    def _call(method: str, address: Address, **arguments: Any) -> dict[str, Any]:
        def call(system: Any) -> dict[str, Any]:
            return system.call_s3(method, system.req_kw, Bucket=address.bucket, **arguments)

        return request(address, call)

    @staticmethod
    def _labels(address: Address) -> dict[str, str]:
        kind, _ = mimetypes.guess_type(address.name)
        return {"Key": address.key, "ContentType": kind or "application/octet-stream"}

    def entry(self, address: Address) -> Entry | None:
        """In one request: `stat` makes a second for a missing object, to look for a prefix."""
        try:
            answer = self._call("head_object", address, Key=address.key)
        except NotFound:
            return None
        return Entry(answer["ContentLength"], answer.get("ETag", "").strip('"'))

    def check_bucket(self, address: Address) -> None:
        self._call("list_objects_v2", address, Prefix=address.key, MaxKeys=1)

    def _pages(self, folder: Address, start: str, **arguments: Any) -> Iterator[dict[str, Any]]:
        """Of up to 1000 names each."""
        prefix = f"{folder.key}/{start}" if folder.key else start
        while True:
            page = self._call("list_objects_v2", folder, Prefix=prefix, **arguments)
            yield page
            if not page.get("IsTruncated"):
                return
            arguments["ContinuationToken"] = page["NextContinuationToken"]

    def names_in(self, folder: Address, start: str = "") -> Iterator[str]:
        for page in self._pages(folder, start, Delimiter="/"):
            keys = [found["Key"] for found in page.get("Contents", [])]
            keys += [found["Prefix"] for found in page.get("CommonPrefixes", [])]
            yield from filter(None, (key.removeprefix(folder.key).strip("/") for key in keys))

    def objects_under(
        self, folder: Address, start: str = "", is_deep: bool = True
    ) -> dict[str, Entry]:
        pages = self._pages(folder, start, **{} if is_deep else {"Delimiter": "/"})
        before = len(f"{folder.key}/".lstrip("/"))
        return {
            found["Key"][before:]: Entry(found["Size"], found.get("ETag", "").strip('"'))
            for page in pages
            for found in page.get("Contents", [])
        }

    def put(self, address: Address, content: bytes) -> str:
        """The ETag, which is no MD5 in a bucket that is encrypted with a key of its owner's."""
        answer = self._call("put_object", address, Body=content, **self._labels(address))
        return answer.get("ETag", "").strip('"')

    def copy(self, source: Address, target: Address) -> None:
        origin = {"Bucket": source.bucket, "Key": source.key}
        self._call("copy_object", target, Key=target.key, CopySource=origin)

    def remove(self, addresses: Sequence[Address]) -> None:
        for first in range(0, len(addresses), _DELETIONS_A_REQUEST):
            group = addresses[first : first + _DELETIONS_A_REQUEST]
            left = [address.key for address in group]
            if len(group) > 1:
                keys = {"Objects": [{"Key": key} for key in left], "Quiet": True}
                answer = self._call("delete_objects", group[0], Delete=keys)
                left = [error["Key"] for error in answer.get("Errors", [])]
            for key in left:  # alone, a failure is retried or named
                with suppress(NotFound):
                    self._call("delete_object", group[0], Key=key)

    def _upload_parts(
        self, address: Address, parts: Iterator[bytes], size: int, when_ready: Callable[[], None]
    ) -> None:
        begun = self._call("create_multipart_upload", address, **self._labels(address))
        upload = {"Key": address.key, "UploadId": begun["UploadId"]}

        def send(numbered: tuple[int, bytes]) -> dict[str, Any]:
            number, part = numbered
            answer = self._call("upload_part", address, PartNumber=number, Body=part, **upload)
            return {"PartNumber": number, "ETag": answer["ETag"]}

        try:
            sent = list(in_order(send, enumerate(parts, 1), _PARTS_AT_ONCE))
            when_ready()
            self._complete(address, upload, sent, size)
        except BaseException:
            with suppress(StoreError):  # the next run aborts it, and the first error says more
                self._call("abort_multipart_upload", address, **upload)
            raise

    def _complete(self, address: Address, upload: dict[str, str], sent: list, size: int) -> None:
        before = self.entry(address)
        try:
            self._call(
                "complete_multipart_upload", address, MultipartUpload={"Parts": sent}, **upload
            )
        except StoreError:
            # If an answer was lost, the repeated request finds no upload, as that has succeeded.
            after = self.entry(address)
            is_new = after is not None and (after != before or after.checksum == _etag_of(sent))
            if not (after and is_new and after.size == size):
                raise

    def _uploads_of(self, address: Address) -> Iterator[str]:
        marks: dict[str, str] = {}
        while True:
            page = self._call("list_multipart_uploads", address, Prefix=address.key, **marks)
            yield from (u["UploadId"] for u in page.get("Uploads", []) if u["Key"] == address.key)
            if not page.get("IsTruncated") or page["NextKeyMarker"] != address.key:
                return
            marks = {"KeyMarker": address.key, "UploadIdMarker": page["NextUploadIdMarker"]}

    def abort_uploads(self, address: Address) -> None:
        try:
            with suppress(NotFound):  # some servers' way of listing none
                for upload in list(self._uploads_of(address)):
                    with suppress(NotFound):
                        self._call(
                            "abort_multipart_upload", address, Key=address.key, UploadId=upload
                        )
        except Denied:
            notify(
                f"Unfinished uploads in {replace(address, key='')} may not be listed or aborted, "
                "so any that a killed run left still take up storage. Grant those permissions, or "
                "let a lifecycle rule remove them."
            )


def _etag_of(sent: list[dict[str, Any]]) -> str:
    """What S3 gives an object of these parts, unless its owner's key encrypts it."""
    try:
        digests = b"".join(bytes.fromhex(part["ETag"].strip('"')) for part in sent)
    except ValueError:
        return "unknown"
    return f"{hashlib.md5(digests, usedforsecurity=False).hexdigest()}-{len(sent)}"


def service_of(address: Address) -> Service:
    return S3() if address.scheme == "s3" else Service()

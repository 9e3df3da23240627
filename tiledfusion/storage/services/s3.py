"""Amazon S3, and the servers that speak its protocol."""

import hashlib
import mimetypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tiledfusion.errors import notify
from tiledfusion.storage.address import Address
from tiledfusion.storage.overlapping import in_order
from tiledfusion.storage.retries import Denied, NotFound, StoreError, request
from tiledfusion.storage.services.base import PARTS_AT_ONCE, Entry, Service

_DELETIONS_A_REQUEST = 1000  # S3's limit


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
            sent = list(in_order(send, enumerate(parts, 1), PARTS_AT_ONCE))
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

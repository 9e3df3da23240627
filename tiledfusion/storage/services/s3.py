"""Amazon S3, and the servers that speak its protocol."""

import base64
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tiledfusion.errors import notify
from tiledfusion.storage.address import Address
from tiledfusion.storage.overlapping import in_order
from tiledfusion.storage.retries import Denied, NotFound, Refused, StoreError, request
from tiledfusion.storage.services.base import (
    PARTS_AT_ONCE,
    Entry,
    Page,
    Service,
    Stat,
    content_type,
    md5_of,
    prefix_of,
)

_DELETIONS_A_REQUEST = 1000  # S3's limit
_EXPRESS_ENDING = "--x-s3"  # of the name of every bucket of S3 Express


class S3(Service):
    """By S3's own calls, so that each page and each part is retried alone."""

    @staticmethod
    def _call(method: str, address: Address, **arguments: Any) -> dict[str, Any]:
        def call(system: Any) -> dict[str, Any]:
            return system.call_s3(method, system.req_kw, Bucket=address.bucket, **arguments)

        return request(
            address, call, repeated=method != "delete_objects"
        )  # `remove` makes up for it

    @staticmethod
    def _labels(address: Address) -> dict[str, str]:
        return {"Key": address.key, "ContentType": content_type(address)}

    @staticmethod
    def _body(address: Address, content: bytes) -> dict[str, Any]:
        """With the one checksum that all servers know, but for S3 Express."""
        if address.bucket.endswith(_EXPRESS_ENDING):
            return {"Body": content}
        return {"Body": content, "ContentMD5": base64.b64encode(md5_of(content)).decode()}

    def _fetch(self, system: Any, address: Address, span: range | None) -> bytes:
        ends = {} if span is None else {"start": span.start, "end": span.stop}
        return system.cat_file(address.path, **ends)

    def stat(self, address: Address) -> Stat:
        answer = self._call("head_object", address, Key=address.key)
        entry = Entry(answer["ContentLength"], answer.get("ETag", "").strip('"'))
        return Stat(entry, answer.get("ETag"), answer.get("ContentEncoding"))

    def _page(self, folder: Address, prefix: str, is_deep: bool, token: str | None) -> Page:
        arguments: dict[str, Any] = {} if is_deep else {"Delimiter": "/"}
        arguments |= {"ContinuationToken": token} if token else {}
        page = self._call("list_objects_v2", folder, Prefix=prefix, **arguments)
        objects = {
            found["Key"]: Entry(found["Size"], found.get("ETag", "").strip('"'))
            for found in page.get("Contents", [])
        }
        folders = [found["Prefix"] for found in page.get("CommonPrefixes", [])]
        return Page(
            objects, folders, page["NextContinuationToken"] if page.get("IsTruncated") else None
        )

    def put(self, address: Address, content: bytes) -> str:
        """The ETag, which is no MD5 in a bucket that is encrypted with a key of its owner's."""
        answer = self._call(
            "put_object", address, **self._body(address, content), **self._labels(address)
        )
        return answer.get("ETag", "").strip('"')

    def copy(self, source: Address, target: Address) -> None:
        origin = {"Bucket": source.bucket, "Key": source.key}
        self._call("copy_object", target, Key=target.key, CopySource=origin)

    def _remove_one(self, address: Address) -> None:
        self._call("delete_object", address, Key=address.key)

    def _left_by_batch(self, group: Sequence[Address]) -> Sequence[Address]:
        """Some servers lack this request, and others the checksum that botocore gives it."""
        keys = {"Objects": [{"Key": address.key} for address in group], "Quiet": True}
        try:
            answer = self._call("delete_objects", group[0], Delete=keys)
        except StoreError:
            return group
        return [replace(group[0], key=error["Key"]) for error in answer.get("Errors", [])]

    def remove(self, addresses: Sequence[Address]) -> None:
        for first in range(0, len(addresses), _DELETIONS_A_REQUEST):
            group = addresses[first : first + _DELETIONS_A_REQUEST]
            # Alone, a failure is retried or named.
            super().remove(self._left_by_batch(group) if len(group) > 1 else group)

    def _upload_parts(
        self, address: Address, parts: Iterator[bytes], size: int, when_ready: Callable[[], None]
    ) -> None:
        begun = self._call("create_multipart_upload", address, **self._labels(address))
        upload = {"Key": address.key, "UploadId": begun["UploadId"]}

        def send(numbered: tuple[int, bytes]) -> dict[str, Any]:
            number, part = numbered
            answer = self._call(
                "upload_part", address, PartNumber=number, **self._body(address, part), **upload
            )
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

    def _uploads_under(self, address: Address, prefix: str) -> Iterator[dict[str, Any]]:
        marks: dict[str, str] = {}
        while True:
            page = self._call("list_multipart_uploads", address, Prefix=prefix, **marks)
            yield from page.get("Uploads", [])
            if not page.get("IsTruncated"):
                return
            names = ("KeyMarker", "UploadIdMarker")
            marks = {name: page[f"Next{name}"] for name in names if page.get(f"Next{name}")}

    def _uploads_of(self, address: Address) -> list[str]:
        try:
            uploads = list(self._uploads_under(address, address.key))
        except Refused:  # S3 Express lists only whole folders
            uploads = list(self._uploads_under(address, prefix_of(address.parent)))
        return [upload["UploadId"] for upload in uploads if upload["Key"] == address.key]

    def abort_uploads(self, address: Address) -> None:
        try:
            with suppress(NotFound):  # some servers' way of listing none
                for upload in self._uploads_of(address):
                    with suppress(NotFound):
                        self._call(
                            "abort_multipart_upload", address, Key=address.key, UploadId=upload
                        )
        except (Denied, Refused):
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
    return f"{md5_of(digests).hex()}-{len(sent)}"

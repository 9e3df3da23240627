"""Repeats a request that may succeed later, and names the cause of one that cannot."""

import errno
import os
import random
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from tiledfusion.errors import TiledFusionError
from tiledfusion.redaction import redacted
from tiledfusion.storage.address import Address
from tiledfusion.storage.stores import file_system

T = TypeVar("T")

DELAYS = (0.05, 0.1, 0.2, 0.5, 1, 2, 4, 8)  # seconds, each shortened at random by up to half
_PASSING_CODES = ("RequestTimeout", "SlowDown", "InternalError", "IncompleteBody")
# The libraries are optional, so their errors are known by the names of their classes.
_DROPPED = re.compile(
    "Connect|Timeout|Payload|Incomplete|ClientOSError|HTTPClientError|ResponseStreaming"
    "|ResponseParser|ServiceRe(quest|sponse)"
)
_NO_CREDENTIALS = re.compile("Credential|ProfileNotFound|ClientAuthentication|RefreshError")
_SECRET_VARIABLE = re.compile("(AWS|GS|GOOGLE|AZURE)_.*(KEY|KEY_ID|SECRET|TOKEN|STRING)$")


class StoreError(OSError):
    """A request failed for good. The message is the cause alone, to follow "Cannot read NAME: "."""


class NotFound(StoreError, FileNotFoundError):
    """Status 404."""


class Denied(StoreError, PermissionError):
    """Status 401 or 403, or no credentials."""


class Refused(StoreError):
    """Any other answer that the server would give again: it does not take such a request."""


def causes_of(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status_and_code(error: BaseException) -> tuple[int | None, str]:
    for link in causes_of(error):
        if isinstance(response := getattr(link, "response", None), dict):  # botocore
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
            return status, str(response.get("Error", {}).get("Code", ""))
        for attribute in ("status", "status_code"):  # aiohttp, Azure
            if isinstance(status := getattr(link, attribute, None), int) and status >= 300:
                return status, ""
    return None, ""


def _is_kind(error: BaseException, names: re.Pattern) -> bool:
    return any(
        names.search(kind.__name__) for link in causes_of(error) for kind in type(link).mro()
    )


def _without_secrets(text: str) -> str:
    for name, value in os.environ.items():
        if len(value) > 7 and _SECRET_VARIABLE.match(name):
            text = text.replace(value, f"${name}")
    return redacted(text)


def _judged(error: Exception) -> tuple[StoreError, bool]:
    """Our error for a library's, and whether the fault may pass."""
    status, code = _status_and_code(error)
    answer = f"{status} {code}" if code and not code.isdigit() else str(status)
    said = str(getattr(error, "message", None) or error)  # aiohttp's whole text adds the link
    text = _without_secrets(said.partition("\n")[0]).rstrip(".") or type(error).__name__
    if status == 501:
        return Refused(f"the server does not know that request ({answer})"), False
    if code in _PASSING_CODES or status in (408, 429) or (status or 0) >= 500:
        return StoreError(f"the server is failing or busy ({answer})"), True
    if status in (None, 400) and _is_kind(error, _DROPPED):  # aiohttp calls a cut answer 400
        is_lasting = _is_kind(error, re.compile("Certificate"))
        return StoreError(f"the server cannot be reached ({text})"), not is_lasting
    if status in (404, 410) or (status is None and isinstance(error, FileNotFoundError)):
        what = "bucket" if code == "NoSuchBucket" else "file"
        return NotFound(f"the server has no {what} of that name ({status or 404})"), False
    if status in (401, 403) or (status is None and isinstance(error, PermissionError)):
        advice = "Check the credentials, or sign the link again if it expired"
        return Denied(f"the server refuses access ({answer if status else 403}). {advice}"), False
    if _is_kind(error, _NO_CREDENTIALS):
        advice = "For a public bucket set AWS_NO_SIGN_REQUEST=YES (GS_ or AZURE_ for those stores)"
        return Denied(f"it needs credentials ({text}). No access key is set. {advice}"), False
    is_busy = getattr(error, "errno", None) == errno.EBUSY
    return Refused(f"{text} ({answer})") if status else StoreError(text), is_busy


def request(address: Address, action: Callable[[Any], T], repeated: bool = True) -> T:
    """`action(file_system)`, again after throttling, a 5xx status or a dropped connection.

    An action that is `repeated` must be safe to repeat. The StoreError that ends it has no cause
    chained to it, since a library's error may quote a signed link or a key.
    """
    delays = iter(DELAYS if repeated else ())
    while True:
        try:
            return action(file_system(address))
        except (TiledFusionError, StoreError, MemoryError):
            raise
        except Exception as error:
            failure, may_pass = _judged(error)
        delay = next(delays, None)
        if delay is None or not may_pass:
            raise failure
        time.sleep(delay * random.uniform(0.5, 1))

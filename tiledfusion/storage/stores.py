"""An address's fsspec file system, set up from this process's environment."""

import importlib
import os
import threading
from functools import lru_cache
from typing import Any

from tiledfusion.errors import InputError
from tiledfusion.storage.address import Address

_VARIABLES = ("AWS_", "GS_", "GOOGLE_", "CPL_GS_", "STORAGE_EMULATOR_", "AZURE_")
_CONNECTIONS = 64
TIMEOUT = 60  # seconds of silence
_creating = threading.Lock()


def is_on(variable: str, default: bool = False) -> bool:
    """Reads a switch in the environment as GDAL does."""
    value = os.environ.get(variable)
    return value.upper() not in ("NO", "FALSE", "OFF", "0") if value else default


def s3_endpoint() -> str | None:
    """From AWS's variables or else GDAL's. None leaves it to the profile."""
    if url := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        return url
    host = os.environ.get("AWS_S3_ENDPOINT")
    if not host or "://" in host:
        return host or None
    return f"{'https' if is_on('AWS_HTTPS', True) else 'http'}://{host}"


def _library(name: str, scheme: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{scheme}:// needs the package {name.partition('.')[0]}, here and on every worker: "
            'pip install "tiledfusion[cloud]".'
        ) from error


def _s3_dialect() -> dict[str, Any]:
    """botocore's settings for servers other than Amazon's."""
    settings: dict[str, Any] = {}
    if os.environ.get("AWS_VIRTUAL_HOSTING"):
        settings["s3"] = {"addressing_style": "virtual" if is_on("AWS_VIRTUAL_HOSTING") else "path"}
    # Since 1.36 botocore adds checksums that many servers refuse, Google's among them.
    known = _library("botocore.config", "s3").Config.OPTION_DEFAULTS
    for name in ("request_checksum_calculation", "response_checksum_validation"):
        if name in known and not os.environ.get(f"AWS_{name.upper()}"):
            settings[name] = "when_required"
    return settings


def _s3(**common: Any) -> Any:
    system = _library("s3fs", "s3").S3FileSystem(
        anon=is_on("AWS_NO_SIGN_REQUEST"),
        endpoint_url=s3_endpoint(),
        requester_pays=os.environ.get("AWS_REQUEST_PAYER") == "requester",
        config_kwargs={
            "retries": {"total_max_attempts": 1},
            "max_pool_connections": _CONNECTIONS,
            "read_timeout": TIMEOUT,
            **_s3_dialect(),
        },
        **common,
    )
    system.retries = 1  # attempts: `retries.py` makes the others
    return system


def _timeout(scheme: str) -> Any:
    return _library("aiohttp", scheme).ClientTimeout(sock_connect=TIMEOUT, sock_read=TIMEOUT)


def _google(**common: Any) -> Any:
    return _library("gcsfs.core", "gs").GCSFileSystem(
        token="anon" if is_on("GS_NO_SIGN_REQUEST") else None,
        endpoint_url=os.environ.get("CPL_GS_ENDPOINT", "").rstrip("/") or None,
        session_kwargs={"timeout": _timeout("gs")},
        **common,
    )


def _azure(**common: Any) -> Any:
    def variable(*names: str) -> str | None:
        return next(filter(None, (os.environ.get(f"AZURE_STORAGE_{n}") for n in names)), None)

    library = _library("adlfs", "az")
    account, connection = variable("ACCOUNT_NAME", "ACCOUNT"), variable("CONNECTION_STRING")
    if not account and not connection:
        raise InputError("az:// needs AZURE_STORAGE_ACCOUNT or AZURE_STORAGE_CONNECTION_STRING.")
    return library.AzureBlobFileSystem(
        account_name=account,
        connection_string=connection,
        account_key=variable("ACCOUNT_KEY", "ACCESS_KEY", "KEY"),
        sas_token=variable("SAS_TOKEN"),
        anon=is_on("AZURE_NO_SIGN_REQUEST"),
        **common,
    )


def _web(**common: Any) -> Any:
    timeout = _timeout("https")
    return _library("fsspec.implementations.http", "https").HTTPFileSystem(
        client_kwargs={"trust_env": True, "timeout": timeout},
        encoded=True,  # a signed link must be sent as it was signed
        **common,
    )


@lru_cache(maxsize=16)
def _file_system(scheme: str, process: int, environment: tuple) -> Any:
    make = {"s3": _s3, "gs": _google, "az": _azure}.get(scheme, _web)
    return make(skip_instance_cache=True, use_listings_cache=False)


def file_system(address: Address) -> Any:
    """It caches no listing. Never put it in a task: a worker calls this with the address."""
    names = sorted(name for name in os.environ if name.startswith(_VARIABLES))
    with _creating:
        return _file_system(address.scheme, os.getpid(), tuple((n, os.environ[n]) for n in names))

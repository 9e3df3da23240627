"""Azurite, Microsoft's emulator of Azure Blob Storage, on loopback behind `support.proxy`."""

import base64
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit

from support.programs import listening
from support.proxy import Proxy, Relay, proxying, relay_to
from support.s3 import Bucket

ACCOUNT, KEY = "account", base64.b64encode(b"made-up-key").decode()
_COMMAND = (
    "azurite-blob --blobHost 127.0.0.1 --blobPort {port} --inMemoryPersistence --silent "
    "--disableTelemetry --skipApiVersionCheck"
)


def connection_string(port, secret=f"AccountKey={KEY}"):
    return (
        f"DefaultEndpointsProtocol=http;AccountName={ACCOUNT};{secret};"
        f"BlobEndpoint=http://127.0.0.1:{port}/{ACCOUNT}"
    )


class Container(Bucket):
    """`client` is Azure's, for this container."""

    def url(self, key=""):
        return f"az://{self.name}/{key}"

    def put(self, key, content, encoding=None):
        from azure.storage.blob import ContentSettings

        settings = ContentSettings(content_encoding=encoding)
        self.client.upload_blob(key, content, overwrite=True, content_settings=settings)
        return self.url(key)

    def get(self, key):
        return self.client.download_blob(key).readall()

    def keys(self):
        return list(self.client.list_blob_names())

    def unfinished_uploads(self):
        return []  # Azure drops them itself


@dataclass
class Azurite:
    client: Any
    proxy: Proxy
    containers: int = 0

    @property
    def environment(self):
        return {"AZURE_STORAGE_CONNECTION_STRING": connection_string(self.proxy.port)}

    def new_bucket(self):
        self.containers += 1
        name = f"container-{self.containers}"
        self.proxy.reset()
        return Container(name, self.client.create_container(name), self.proxy)


@contextmanager
def serving_azure():
    from azure.storage.blob import BlobServiceClient

    accounts = {"AZURITE_ACCOUNTS": f"{ACCOUNT}:{KEY}"}
    with listening(_COMMAND, accounts, "/") as port, proxying(port) as proxy:
        yield Azurite(BlobServiceClient.from_connection_string(connection_string(port)), proxy)


class _DataLake(Relay):
    """What Azurite lacks of Data Lake: a folder is a blob, which comes with its first file, stays
    after its last, and cannot be deleted or written over while it holds anything."""

    def refusal(self):
        container, folders = self.server.container, self.server.folders
        key = unquote(urlsplit(self.path).path).partition(f"/{container.name}/")[2]
        if self.command not in ("PUT", "DELETE"):
            return None
        with self.server.lock:
            if key in folders:
                if self.command == "PUT" or any(
                    container.client.list_blob_names(name_starts_with=f"{key}/")
                ):
                    return 409, b"", [("x-ms-error-code", "DirectoryIsNotEmpty")]
                folders.remove(key)
            elif self.command == "PUT":
                for folder in set(map(str, PurePosixPath(key).parents[:-1])) - folders:
                    container.client.upload_blob(folder, b"", metadata={"hdi_isfolder": "true"})
                    folders.add(folder)
        return None


@contextmanager
def as_data_lake(container):
    """Gives the connection string under which a container behaves so."""
    server = relay_to(container.proxy.port, _DataLake)
    server.container, server.folders = container, set()
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    try:
        yield connection_string(server.server_port)
    finally:
        server.shutdown()
        server.server_close()

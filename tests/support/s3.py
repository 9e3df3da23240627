"""MinIO, an S3 server, on loopback, behind `support.proxy`, and buckets on it."""

import os
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from support.programs import listening
from support.proxy import Proxy, proxying

KEY_ID, SECRET = "MADEUPKEYID", "made-up-secret-key"
STORE_VARIABLES = ("AWS_", "CPL_AWS_", "GS_", "GOOGLE_", "CPL_GS_", "STORAGE_EMULATOR_", "AZURE_")
_COMMAND = "minio server --quiet --address 127.0.0.1:{port} data"
_SETTINGS = {
    "MINIO_ROOT_USER": KEY_ID,
    "MINIO_ROOT_PASSWORD": SECRET,
    "MINIO_BROWSER": "off",
    "MINIO_CALLHOME_ENABLE": "off",
    "MINIO_UPDATE": "off",
}


def client_of(service, url):
    import botocore.session

    keys = {"aws_access_key_id": KEY_ID, "aws_secret_access_key": SECRET}
    return botocore.session.Session().create_client(service, "us-east-1", endpoint_url=url, **keys)


@dataclass
class Bucket:
    """`client` is botocore's. It goes round the proxy, so it is neither counted nor failed."""

    name: str
    client: Any
    proxy: Proxy
    earlier_uploads: Any = ()  # their ids

    def url(self, key=""):
        return f"s3://{self.name}/{key}"

    def put(self, key, content, encoding=None):
        labels = {"ContentEncoding": encoding} if encoding else {}
        self.client.put_object(Bucket=self.name, Key=key, Body=content, **labels)
        return self.url(key)

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def upload(self, path, key=None):
        """A file or a whole folder, by default under its own name. Returns the address."""
        path, key = Path(path), key or Path(path).name
        if path.is_file():
            return self.put(key, path.read_bytes())
        for file in filter(Path.is_file, path.rglob("*")):
            self.put(f"{key}/{file.relative_to(path).as_posix()}", file.read_bytes())
        return self.url(key)

    def keys(self):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=self.name)
        return [entry["Key"] for page in pages for entry in page.get("Contents", [])]

    def unfinished_uploads(self):
        """MinIO lists those of other buckets too, such as a run's that another test killed."""
        uploads = self.client.list_multipart_uploads(Bucket=self.name).get("Uploads", [])
        return [upload for upload in uploads if upload["UploadId"] not in self.earlier_uploads]


@dataclass
class S3Server:
    client: Any
    proxy: Proxy
    buckets: int = 0

    @property
    def environment(self):
        """What a user would set. It keeps the libraries from this machine's own credentials."""
        return {
            "AWS_ENDPOINT_URL": self.proxy.url,
            "AWS_ACCESS_KEY_ID": KEY_ID,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_EC2_METADATA_DISABLED": "true",
            "CPL_AWS_AUTODETECT_EC2": "NO",
            "CPL_AWS_EC2_API_ROOT_URL": self.proxy.url,  # where GDAL asks if it has no key
        }

    def new_bucket(self):
        self.buckets += 1
        name = f"bucket-{self.buckets}"
        self.client.create_bucket(Bucket=name)
        self.proxy.reset()
        uploads = self.client.list_multipart_uploads(Bucket=name).get("Uploads", [])
        return Bucket(name, self.client, self.proxy, [upload["UploadId"] for upload in uploads])


@contextmanager
def serving_s3():
    with listening(_COMMAND, _SETTINGS, "/minio/health/cluster") as port, proxying(port) as proxy:
        yield S3Server(client_of("s3", f"http://127.0.0.1:{port}"), proxy)

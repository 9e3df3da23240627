"""The requests that a bucket takes, in the form that each service wants."""

from tiledfusion.storage.address import Address
from tiledfusion.storage.services.base import REQUESTS_AT_ONCE, Service, writable_address
from tiledfusion.storage.services.s3 import S3

__all__ = ["REQUESTS_AT_ONCE", "S3", "Service", "service_of", "writable_address"]


def service_of(address: Address) -> Service:
    return S3() if address.scheme == "s3" else Service()

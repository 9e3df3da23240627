"""The requests that a bucket takes, in the form that each service wants."""

from tiledfusion.storage.address import Address
from tiledfusion.storage.services.azure import Azure
from tiledfusion.storage.services.base import REQUESTS_AT_ONCE, Service, writable_address
from tiledfusion.storage.services.google import Google
from tiledfusion.storage.services.s3 import S3

__all__ = ["REQUESTS_AT_ONCE", "S3", "Service", "service_of", "writable_address"]


def service_of(address: Address) -> Service:
    services: dict[str, Service] = {"s3": S3(), "gs": Google(), "az": Azure()}
    return services[address.scheme]

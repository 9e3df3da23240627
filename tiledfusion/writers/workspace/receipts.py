"""Tells that a part in a bucket is sound without downloading it.

A bucket lists a checksum with each object. Beside a finished part lies an empty object, its
receipt, whose name is a digest of the checksums that the part's objects had when they were stored.
So a listing alone shows whether they are still the same.
"""

import os
from collections import defaultdict
from collections.abc import Mapping

from tiledfusion.files import digest
from tiledfusion.storage.address import Address
from tiledfusion.storage.services import service_of
from tiledfusion.writers.workspace.image import Index


def _receipt(part: Address, checksums: Mapping[Address, str]) -> Address:
    record = {address.key: checksum for address, checksum in checksums.items()}
    return part.with_name(f"{part.name}.{digest(record)}.receipt")


def leave_receipt(part: Address, checksums: Mapping[Address, str]) -> None:
    """`checksums` are those of the part's own object and of all that it stands for."""
    service_of(part).put(_receipt(part, checksums), b"")


def _listed_checksums(wanted: list[Address]) -> dict[Address, str]:
    """Of these objects and their receipts, and of as few others as a prefix allows."""
    names = defaultdict(list)
    for address in wanted:
        names[address.parent].append(address.name)
    checksums = {}
    for folder, of_folder in names.items():
        start = os.path.commonprefix(of_folder)  # noqa: RUF071 (a listing's prefix is of letters)
        for name, entry in service_of(folder).objects_under(folder, start).items():
            checksums[folder / name] = entry.checksum
    return checksums


def verdicts_from_listing(files: Mapping[Index, list[Address]]) -> dict[Index, bool]:
    """Whether each part is sound, from its objects, its own first. Doubtful ones are left out."""
    listed = _listed_checksums([address for of_part in files.values() for address in of_part])
    verdicts = {}
    for index, (part, *others) in files.items():
        checksums = {address: listed[address] for address in (part, *others) if address in listed}
        if part not in listed:
            verdicts[index] = False
        elif all(checksums.values()) and _receipt(part, checksums) in listed:
            verdicts[index] = True
    return verdicts

"""The notice for counts that cannot be scaled to a unit."""

from tiledfusion.errors import notify
from tiledfusion.readers.vendors.delivery import Member


def notify_unscaled(metadata: Member, reason: str) -> None:
    """Say why counts get no scale. `reason` continues a sentence that starts with the file."""
    notify(
        f"{metadata} {reason}: the counts get no scale or unit, so they cannot be converted to "
        "radiance or reflectance."
    )

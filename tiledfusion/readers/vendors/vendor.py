"""All that the rest of the package knows of a vendor, and what the vendors' modules share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from tiledfusion.errors import notify
from tiledfusion.readers.vendors.delivery import Member
from tiledfusion.readers.vendors.orders import Listing

FOR_DISPLAY = "is stretched for display, and has no physical scale"


@dataclass(frozen=True)
class Vendor:
    family: str  # as in the `Facts` of its images, which outputs store
    products: tuple[str, ...]  # what messages call them
    metadata_name: str  # and their metadata file
    suffixes: tuple[str, ...]  # of the files that a user may name for a product, in lower case
    claims: Callable[[Member], bool]  # whether a file that was named is this vendor's
    list_file: Callable[[Member], list[Listing]]  # the images of such a file
    list_delivery: Callable[[Sequence[Member]], list[Listing]]  # its images among any files
    # What the metadata calls the "gain", "irradiance", "sun" and "time" that a conversion needs.
    keys: Mapping[str, str] = field(default_factory=dict)
    # By the start of the level's name: the rest of a sentence that begins with the product.
    levels_without_radiance: Mapping[str, str] = field(default_factory=dict)
    has_irradiance: bool = True  # if not, its metadata gives `BandTerms.reflectance_at_zenith`
    # W m-2 um-1 by satellite and band, for products whose own terms lack the solar irradiance.
    irradiances: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    # Levels whose reflectance has some of the air's light taken out, which their radiance restores.
    dehazed_levels: tuple[str, ...] = ()
    # Whether its files may describe another vendor's delivery, in which they are then ignored.
    yields_to_others: bool = False


def file_by_file(
    describes_image: Callable[[Member], bool], list_file: Callable[[Member], list[Listing]]
) -> Callable[[Sequence[Member]], list[Listing]]:
    """`list_delivery`, where each image has a metadata file of its own."""
    return lambda files: [
        image for file in files if describes_image(file) for image in list_file(file)
    ]


def notify_unscaled(metadata: Member, reason: str) -> None:
    """Say why counts get no scale. `reason` continues a sentence that starts with the file."""
    notify(
        f"{metadata} {reason}: the counts get no scale or unit, so they cannot be converted to "
        "radiance or reflectance."
    )

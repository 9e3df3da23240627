"""Pairs the images of an order into acquisitions."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from enum import Enum
from pathlib import PurePath

from tiledfusion.errors import InputError, notify
from tiledfusion.readers.rasters.source import Source
from tiledfusion.readers.vendors.delivery import noting_files_read

_SAME_PASS = 3  # seconds; the views of a stereo order are ten or more apart
_MOST_LISTED = 20  # acquisitions, in a message

CONVERT_ADVICE = "To map or stretch it as it is, use `tiledfusion convert`."


class ImageKind(Enum):
    PAN = "P"
    MS = "M"
    SHARPENED = "S"


@dataclass(frozen=True)
class Listing:
    """An image of an order, not yet opened. Facts that are not known are empty."""

    path: str
    kind: ImageKind
    title: str  # names the acquisition
    family: str  # only images of one family can be a pair
    seconds: float | None = None  # its time, from any origin
    level: str = ""  # of geometric processing
    order: str = ""
    part: str = ""  # of that order
    has_metadata: bool = True
    opener: Callable[[], Source] | None = None
    problem: str = ""  # why it has no opener
    why_alone: str = ""  # the error for fusing it, should it have no partner

    def broken(self, problem: str) -> "Listing":
        return replace(self, opener=None, problem=problem)

    def open(self) -> Source:
        if self.opener is None:
            raise InputError(self.problem)
        with noting_files_read() as metadata:
            source = self.opener()
        files = tuple(dict.fromkeys([*source.files, *metadata]))
        return replace(source, files=files, product_id=source.product_id or self.title)


@dataclass(frozen=True)
class Acquisition:
    """A pan with its MS, or what the order has of them and why that cannot be fused."""

    title: str
    images: tuple[Listing, ...]  # the pan and the MS, unless there is a problem
    problem: str = ""
    doubt: str = ""  # a notice for whoever opens it

    def open(self) -> tuple[Source, Source]:
        if self.problem:
            raise InputError(self.problem)
        if self.doubt:
            notify(self.doubt)
        pan, ms = self.images
        return pan.open(), ms.open()


def _seconds_apart(pan: Listing, ms: Listing) -> float:
    return 0 if pan.seconds is None or ms.seconds is None else abs(pan.seconds - ms.seconds)


def _are_of_different_products(pan: Listing, ms: Listing) -> bool:
    return (
        pan.family != ms.family
        or bool(pan.level and ms.level and pan.level != ms.level)
        or (pan.order == ms.order and pan.part != ms.part)
    )


def _distance(pan: Listing, ms: Listing) -> tuple[float, ...]:
    """Smaller for a likelier pair. Time comes late: a pan's may be that of the previous part."""
    shared_folders = set(PurePath(pan.path).parents) & set(PurePath(ms.path).parents)
    return (
        pan.order != ms.order,
        pan.part != ms.part,
        -len(shared_folders),
        _seconds_apart(pan, ms),
        -1 if pan.path == ms.path else -SequenceMatcher(None, pan.path, ms.path, False).ratio(),
    )


def _paired(pan: Listing, ms: Listing) -> Acquisition:
    is_doubtful = _are_of_different_products(pan, ms) or _seconds_apart(pan, ms) > _SAME_PASS
    doubt = (
        f"By their names, {pan.title} and {ms.title} are not of one acquisition and part. "
        "Check that they belong together."
    )
    return Acquisition(pan.title, (pan, ms), pan.problem or ms.problem, doubt * is_doubtful)


def _unpaired(image: Listing) -> Acquisition:
    if image.kind == ImageKind.SHARPENED:
        problem = (
            f"{image.path} is already sharpened. Order the bundle, with pan and MS apart. "
            f"{CONVERT_ADVICE}"
        )
    else:
        lacking = "MS" if image.kind == ImageKind.PAN else "pan"
        problem = (
            f"{image.path} has no {lacking} of its time and part. Give the whole bundle. "
            f"{CONVERT_ADVICE}"
        )
    return Acquisition(image.title, (image,), image.problem or image.why_alone or problem)


def _rank(acquisition: Acquisition) -> tuple:
    """Usable acquisitions first, by time. Of the others, the most telling problem first."""
    first = acquisition.images[0]
    is_damaged = any(image.problem for image in acquisition.images)
    return (
        bool(acquisition.problem),
        not is_damaged,
        first.kind != ImageKind.SHARPENED,
        not first.has_metadata,
        int(first.seconds or 0),
        first.path,
    )


def acquisitions(listings: Sequence[Listing], are_named_singly: bool = False) -> list[Acquisition]:
    """Give each pan its MS. Every listing is in exactly one acquisition.

    `are_named_singly` says that the user named each image, and so chose the pair.
    """
    pans = [listing for listing in listings if listing.kind == ImageKind.PAN]
    ms_images = [listing for listing in listings if listing.kind == ImageKind.MS]
    is_only_pair = len(pans) == len(ms_images) == 1
    ms_by_family = defaultdict(list)  # a file of STAC items has thousands of families
    for ms in ms_images:
        ms_by_family[ms.family].append(ms)
    candidates = [
        (pan, ms)
        for pan in pans
        for ms in ms_by_family[pan.family]
        if not _are_of_different_products(pan, ms)
        and (is_only_pair or _seconds_apart(pan, ms) <= _SAME_PASS)
    ]
    if is_only_pair and are_named_singly:
        candidates = [(pans[0], ms_images[0])]
    found, taken = [], set[Listing]()
    for pan, ms in sorted(candidates, key=lambda pair: _distance(*pair)):
        if pan not in taken and ms not in taken:
            found.append(_paired(pan, ms))
            taken |= {pan, ms}
    found += [_unpaired(listing) for listing in listings if listing not in taken]
    return sorted(found, key=_rank)


def _default(found: Sequence[Acquisition]) -> list[Acquisition]:
    """What an order stands for when nothing is chosen, with a notice of what that leaves out."""
    usable = [item for item in found if not item.problem]
    chosen = [item for item in usable if item.images[0].has_metadata] or usable or [found[0]]
    if len(chosen) == 1 and usable:
        for item in found:
            if item is not chosen[0] and item.images[0].kind != ImageKind.SHARPENED:
                reason = item.problem or "It has no metadata file. Choose it with --acquisition."
                notify(f"{item.title} is left out. {reason}")
    return chosen


def lone_image(
    found: Sequence[Acquisition], acquisition: int | str | None, where: str, wants_pan: bool
) -> Listing:
    """An order's image that needs no fusing: its pan, a sharpened one, or one with no partner."""
    bundles = [item for item in found if len(item.images) > 1]
    kind = ImageKind.PAN if wants_pan else ImageKind.SHARPENED if bundles else None
    lone = [
        replace(item, problem=item.images[0].problem)
        for item in found
        if kind in (None, item.images[0].kind)
    ]
    if not lone and wants_pan:
        raise InputError(f"{where} has no pan. Leave --bands out, or name other bands.")
    if not lone:
        fusing = (
            f"{where} has a pan and an MS: `tiledfusion fuse` sharpens them, with these options."
        )
        raise InputError(f"{bundles[0].problem or fusing} For the pan alone, add --bands pan.")
    return choose(lone, acquisition, where, for_all="").images[0]


def is_number(acquisition: int | str) -> bool:
    """Longer digits are part of a name, such as its date."""
    return str(acquisition).isdigit() and len(str(acquisition)) < 4


def choose(
    found: Sequence[Acquisition],
    acquisition: int | str | None,
    where: str,
    for_all: str = " `tiledfusion batch` fuses them all.",
) -> Acquisition:
    """The only usable acquisition, or one given by number from 1 or by part of its name."""
    wanted = str(acquisition).lower()
    if acquisition in (None, ""):
        chosen = _default(found)
    elif is_number(wanted):
        chosen = list(found[int(wanted) - 1 : int(wanted)])
    else:
        named = [item for item in found if item.title == acquisition]
        named = named or [item for item in found if wanted in item.title.lower()]
        chosen = [item for item in named if not item.problem] or named[:1]
    if len(chosen) != 1:
        titles = "; ".join(
            f"{number}: {item.title}{', unusable' * bool(item.problem)}"
            for number, item in enumerate(found[:_MOST_LISTED], 1)
        ) + "; ..." * (len(found) > _MOST_LISTED)
        raise InputError(
            f"{where} has {len(found)} acquisition{'s' * (len(found) > 1)} ({titles}). Choose "
            "one with --acquisition N (acquisition=N in Python)." + for_all * (len(chosen) > 1)
        )
    return chosen[0]

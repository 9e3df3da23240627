"""Parses products' metadata files: XML, and the `key = value` text of Maxar and Landsat.

Files are read as editors leave them: in any encoding, line ends and letter case.
"""

import codecs
import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from tiledfusion.errors import InputError
from tiledfusion.readers.vendors.delivery import Member

_ENCODING_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_FIELD = re.compile(r"(?:^|(?<=;))[ \t]*(\w+)[ \t]*=[ \t]*(\([^()]*\)|[^\n;]*)", re.M)
_QUOTES = "\"'\u201c\u201d\u2018\u2019"


def decode(content: bytes) -> str:
    """Decode a file by its first bytes, and end its lines with a line feed.

    A declared encoding is often wrong after an edit, and the fields that matter are ASCII.
    """
    encoding = next((name for mark, name in _ENCODING_MARKS if content.startswith(mark)), None)
    if encoding is None and content[:2].count(0) == 1:  # UTF-16 without its mark
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding, "replace") if encoding else content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    text = text.removeprefix(codecs.BOM_UTF8.decode("latin-1"))
    text = re.sub("[\ufeff\u200b\0\x1a]", "", text).replace("\xa0", " ")
    return re.sub("\r\n?|[\x85\u2028]", "\n", text)


def read_xml(member: Member) -> Element:
    """Parse a file, with the names of tags and attributes in capitals and without namespaces.

    Entities are refused, and nothing is fetched.
    """
    text = decode(member.read()).strip()
    if not text:
        raise InputError(f"{member} is empty. Get it again.")
    try:
        root = fromstring(re.sub(r"^<\?xml\s[^>]*\?>", "", text, flags=re.I))
    except DefusedXmlException as error:
        raise InputError(
            f"{member} declares XML entities, which no product has. It is refused."
        ) from error
    except ParseError as error:
        raise InputError(f"{member} is not well-formed XML: {error}.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].upper()
        element.attrib = {name.upper(): value.strip() for name, value in element.attrib.items()}
    return root


def text_of(element: Element, path: str) -> str:
    """An element's text in capitals, or "" if there is no such element."""
    return (element.findtext(path) or "").strip().upper()


def number(text: str | None, name: str) -> float:
    """Parse a finite number, or raise a ValueError that `understanding` reports."""
    try:
        value = float(text or "")
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{name} is {text!r}, not a number" if text else f"{name} is missing")
    return value


def number_or_none(text: str) -> float | None:
    """For an acquisition's facts. A fusion needs none, and whatever needs one later says so."""
    try:
        return number(text, "")
    except ValueError:
        return None


def time_or_none(*parts: str) -> datetime | None:
    """From one text, or from a date and a time of day."""
    text = "T".join(filter(None, parts))
    try:
        time = datetime.fromisoformat(text.upper().replace("_", "-"))  # old IMD files have 2008_05
    except ValueError:
        return None
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def number_of(element: Element, path: str) -> float:
    return number((element.findtext(path) or "").strip(), path.rpartition("/")[2])


class Fields:
    """The fields of one group. Keys match in any letter case, and an empty value is none."""

    def __init__(self) -> None:
        self._values: dict[str, str] = {}

    def __contains__(self, key: str) -> bool:
        return key.upper() in self._values

    def __getitem__(self, key: str) -> str:
        if key not in self:
            raise KeyError(key)
        return self.get(key)

    def add(self, key: str, value: str) -> None:
        """Add a field, unless an earlier one has its key."""
        if value := value.strip().strip(_QUOTES).strip():
            self._values.setdefault(key.upper(), value)

    def get(self, key: str) -> str:
        return self._values.get(key.upper(), "")

    def number(self, key: str) -> float:
        return number(self[key], key)

    def number_or_none(self, key: str) -> float | None:
        return number_or_none(self.get(key))

    def time_or_none(self, *keys: str) -> datetime | None:
        return time_or_none(*map(self.get, keys))


@dataclass(frozen=True)
class Record:
    """The content of an IMD, TIL, RPB or MTL file, or of its twin in XML or JSON."""

    file: Member
    fields: Fields  # of all groups
    groups: dict[str, Fields]  # by their names in capitals, in the file's order
    is_cut_short: bool = False

    def group(self, name: str) -> Fields:
        return self.groups.get(name, Fields())


def read_record(member: Member) -> Record:
    suffix = member.basename.upper().rpartition(".")[2]
    if suffix == "XML":
        return record_of_xml(member, read_xml(member))
    return _read_json(member) if suffix == "JSON" else _read_text(member)


def record_of_xml(member: Member, root: Element) -> Record:
    """Elements with children are groups. Tiles are numbered, as they are in the text files."""
    fields, groups = Fields(), {}
    for position, parent in enumerate(element for element in root.iter() if len(element)):
        group = Fields()
        for child in parent:
            for target in (group, fields):
                target.add(child.tag, child.text or "")
        groups[f"TILE_{position}" if parent.tag == "TILE" else parent.tag] = group
    return Record(member, fields, groups)


def _read_json(member: Member) -> Record:
    def as_element(name: str, value: object) -> Element:
        element = Element(name.upper())
        if isinstance(value, dict):
            element.extend([as_element(*item) for item in value.items()])
        elif value is not None:
            element.text = str(value)
        return element

    try:
        return record_of_xml(member, as_element("root", json.loads(decode(member.read()))))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{member} is not valid JSON: {error}.") from error


def _read_text(member: Member) -> Record:
    text = decode(member.read())
    has_end = bool(re.search(r"(^|;)[ \t]*END[ \t]*;?[ \t]*$", text, re.M | re.I))
    whole_lines, _, last_line = text.rpartition("\n")
    # A number that was cut, such as 1.2E-0, would still parse.
    ends_mid_line = not has_end and not re.fullmatch(
        r'\s*(END_GROUP.*|.*[;"])?\s*', last_line, re.I
    )
    fields, group, open_groups = Fields(), Fields(), 0
    groups: dict[str, Fields] = {}
    for key, value in _FIELD.findall(whole_lines if ends_mid_line else text):
        if key.upper() in ("BEGIN_GROUP", "GROUP"):
            group = groups.setdefault(value.strip().strip(_QUOTES).upper(), Fields())
            open_groups += 1
        elif key.upper() == "END_GROUP":
            group = Fields()
            open_groups -= 1
        else:
            group.add(key, value)
            fields.add(key, value)
    return Record(member, fields, groups, ends_mid_line or (open_groups > 0 and not has_end))


@contextmanager
def understanding(member: object) -> Iterator[None]:
    """Report a missing or malformed field with the name of the file, or of the part of it."""
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{member} lacks the field {error}.") from error
    except ValueError as error:
        raise InputError(f"{member} cannot be understood: {error}.") from error

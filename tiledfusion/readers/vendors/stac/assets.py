"""Finds the pan and the MS among an item's assets, by their bands and roles."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tiledfusion.errors import InputError
from tiledfusion.readers.vendors.metadata import number_or_none
from tiledfusion.readers.vendors.stac.documents import Item, Json, mapping_in
from tiledfusion.redaction import redacted

# The eo extension's common names of reflected light, by wavelength.
COMMON_NAMES = (
    *("coastal", "blue", "green05", "green", "yellow", "red"),
    *("rededge", "rededge071", "rededge075", "rededge078"),
    *("nir", "nir08", "nir09", "swir16", "swir22"),
)
_LIKE_A_BAND = re.compile(
    rf"(b|band|swir|deep.?blue|red.?edge|{'|'.join(COMMON_NAMES)})[ _-]?\d*a?", re.I
)
_NOT_OF_THE_GROUND = re.compile(r"cirrus|lwir|mwir|tir|thermal")
_LONGEST_REFLECTED = 3  # micrometres
_PAN_NAMES = {"pan", "panchromatic", "p", "band_p"}
# Words of an asset's key or roles.
_PAN_WORDS = {"pan", "panchromatic"}
_MS_WORDS = {"ms", "mul", "multispectral"}
_SHARPENED_WORDS = {"visual", "pansharpened", "sharpened", "pms"}
_ANCILLARY_WORDS = {
    *("thumbnail", "preview", "browse", "graphic", "metadata", "mask", "qa", "bqa", "udm", "udm2"),
    *("cloud", "saturation", "snow", "temperature", "azimuth", "zenith", "elevation", "dem"),
}
_IMAGE_TYPE = re.compile(r"tiff|jp2|jpeg2000|nitf|vrt")
_OTHER_FILE = re.compile(r"\.(\w*json|txt|xml|html?|jpe?g|png|gpkg|shp|kml|pdf|rpb|imd|zip)$", re.I)
_INHERITED = ("nodata", "unit", "scale", "offset", "solar_illumination")
_OF_A_LONE_BAND = ("common_name", "center_wavelength")


def _unprefixed(fields: Json) -> dict[str, Any]:
    """STAC 1.1 has eo:common_name and raster:scale, where 1.0 has common_name and scale."""
    return {
        str(key).removeprefix("eo:").removeprefix("raster:"): value
        for key, value in fields.items()
        if value not in (None, "")
    }


def _words_in(*texts: str) -> set[str]:
    return set(re.findall(r"[a-z0-9]+", " ".join(texts).lower()))


def _text(band: Json, key: str) -> str:
    return str(band.get(key, "")).strip()


@dataclass(frozen=True, eq=False)
class Asset:
    key: str
    fields: Json
    item: Item
    bands: tuple[Json, ...]  # as far as the item lists them, with what they inherit
    defaults: Json  # for bands that it does not list

    def __str__(self) -> str:
        return f"asset {self.key!r} of {self.item.label}"

    def with_bands(self, bands: list[Any]) -> "Asset":
        return _asset(self.key, {**self.fields, "bands": bands}, self.item)

    @property
    def hrefs(self) -> list[str]:
        """Its own, and then those of its copies elsewhere."""
        holders = [self.fields, *mapping_in(self.fields, "alternate").values()]
        hrefs = [each.get("href") for each in holders if isinstance(each, Mapping)]
        return [href for href in hrefs if isinstance(href, str) and href.strip()]

    @property
    def roles(self) -> set[str]:
        roles = self.fields.get("roles") or []
        return {
            str(role).strip().lower() for role in (roles if isinstance(roles, list) else [roles])
        }

    @property
    def words(self) -> set[str]:
        return _words_in(self.key, *self.roles)

    def common_name(self, band: Json) -> str:
        """As stated, or else the band's name or a lone band's key, if that is a common name."""
        if stated := _text(band, "common_name").lower():
            return "pan" if stated in _PAN_NAMES else stated
        for name in (_text(band, "name").lower(), self.key.lower() * (len(self.bands) < 2)):
            if name in _PAN_NAMES:
                return "pan"
            if name in COMMON_NAMES or _NOT_OF_THE_GROUND.match(name):
                return name
        return ""

    @property
    def common_names(self) -> list[str]:
        return [self.common_name(band) for band in self.bands or [self.defaults]]

    @property
    def wavelength(self) -> float | None:
        """Of its first band, in micrometres. Some items give nanometres."""
        value = number_or_none(_text((*self.bands, self.defaults)[0], "center_wavelength"))
        return value / 1000 if value and value > 100 else value

    @property
    def is_image(self) -> bool:
        states_its_light = any("common_name" in band for band in (*self.bands, self.defaults))
        words = _words_in(*self.roles) if states_its_light and "data" in self.roles else self.words
        if words & _ANCILLARY_WORDS or ("overview" in words and "data" not in self.roles):
            return False
        media_type = str(self.fields.get("type") or "").lower()
        if media_type and "octet-stream" not in media_type:
            return bool(_IMAGE_TYPE.search(media_type))
        return not any(_OTHER_FILE.search(redacted(href)) for href in self.hrefs[:1])

    @property
    def is_sharpened(self) -> bool:
        is_band_of_data = len(self.bands) == 1 and "data" in self.roles
        return self.item.is_our_output or bool(
            self.words & _SHARPENED_WORDS and not is_band_of_data
        )

    @property
    def is_pan(self) -> bool:
        return self.common_names == ["pan"] or (
            self.common_names == [""] and bool(self.words & _PAN_WORDS)
        )

    @property
    def shows_the_ground(self) -> bool:
        """Thermal and cirrus bands have none of the pan's detail."""
        is_emitted = (self.wavelength or 0) > _LONGEST_REFLECTED
        return not (is_emitted or all(map(_NOT_OF_THE_GROUND.match, self.common_names)))

    @property
    def is_spectral(self) -> bool:
        return bool(
            any(self.common_names)
            or self.wavelength
            or self.words & _MS_WORDS
            or self.fields.get("eo:bands")
            or any(map(_LIKE_A_BAND.fullmatch, [self.key, *(_text(b, "name") for b in self.bands)]))
        )


def _band_list(holder: Json, key: str, where: str) -> list[Any]:
    bands = holder.get(key) or []
    if not isinstance(bands, list | tuple):
        raise InputError(f"{key} of {where} must be a list, with an object for each band.")
    return list(bands)


def _asset(key: str, fields: Json, item: Item) -> Asset:
    where = f"asset {key!r} of {item.label}"
    of_item = [
        _unprefixed(band)
        for name in ("eo:bands", "bands")
        for band in _band_list(item.properties, name, item.label)
        if isinstance(band, Mapping)
    ]
    lists = {
        name: _band_list(fields, name, where) for name in ("eo:bands", "raster:bands", "bands")
    }
    lists = {name: bands for name, bands in lists.items() if bands}
    if len({len(bands) for bands in lists.values()}) > 1:
        counts = " and ".join(f"{len(bands)} {name}" for name, bands in lists.items())
        raise InputError(f"The {where} has {counts}. Give each list an entry for every band.")
    of_properties, of_asset = _unprefixed(item.properties), _unprefixed(fields)
    is_lone = all(len(bands) == 1 for bands in lists.values())
    shared = {name: of_properties[name] for name in _INHERITED if name in of_properties}
    own = {k: of_asset[k] for k in (*_INHERITED, *_OF_A_LONE_BAND * is_lone) if k in of_asset}
    bands = []
    for entries in zip(*lists.values(), strict=True):
        band: dict[str, Any] = {}
        for entry in entries:
            if isinstance(entry, int) and 0 <= entry < len(of_item):  # before STAC 1.0
                entry = of_item[entry]
            if not isinstance(entry, Mapping):
                raise InputError(f"A band of the {where} is {entry!r}, and must be an object.")
            band |= _unprefixed(entry)
        namesakes = [each for each in of_item if each.get("name", 0) == band.get("name", 1)]
        bands.append(shared | (namesakes[0] if len(namesakes) == 1 else {}) | own | band)
    return Asset(key, fields, item, tuple(bands), shared | own)


def assets_of(item: Item) -> list[Asset]:
    assets = mapping_in(item.content, "assets")
    if wrong := [key for key, fields in assets.items() if not isinstance(fields, Mapping)]:
        raise InputError(f"The asset {wrong[0]!r} of {item.label} must be an object with an href.")
    return [_asset(str(key), fields, item) for key, fields in assets.items()]


def keys_of(assets: Sequence[Asset]) -> str:
    return ", ".join(asset.key for asset in assets) or "none"


def _by_wavelength(assets: list[Asset]) -> list[Asset]:
    """The order of a JSON object's keys means nothing, and servers change it."""
    if all(asset.wavelength for asset in assets):
        return sorted(assets, key=lambda asset: (asset.wavelength, asset.key))

    def rank(asset: Asset) -> tuple:
        name = asset.common_names[0]
        digits_padded = re.sub(r"\d+", lambda digits: digits[0].zfill(8), asset.key)
        return COMMON_NAMES.index(name) if name in COMMON_NAMES else len(
            COMMON_NAMES
        ), digits_padded

    return sorted(assets, key=rank)


def _check_is_one_ms(assets: list[Asset]) -> None:
    owners: dict[tuple, Asset] = {}
    for asset in assets:
        key = asset.key if _LIKE_A_BAND.fullmatch(asset.key) else ""
        is_told_apart = any(asset.common_names) or any(band.get("name") for band in asset.bands)
        rivals = [asset] if is_told_apart or asset.wavelength or key else assets
        for band in asset.bands or [asset.defaults]:
            # Several bands may be rededge, each with a name of its own.
            common = asset.common_name(band)
            name = (_text(band, "name") or key) if common in ("", "rededge") else ""
            known_as = (common, name.lower(), "" if common or name else asset.wavelength)
            if owners.setdefault(known_as, asset) is not asset:
                rivals = [owners[known_as], asset]
        if len(rivals) > 1:
            raise InputError(
                f"{asset.item.label} has several assets that could be the MS: {keys_of(rivals)}. "
                "Remove all but one from the item, or give each band a common name of its own."
            )


@dataclass(frozen=True)
class Images:
    """Each is made of one or more assets, or is absent."""

    pan: list[Asset]
    ms: list[Asset]
    sharpened: list[Asset]

    @classmethod
    def among(cls, assets: Sequence[Asset]) -> "Images":
        images = [asset for asset in assets if asset.is_image and asset.shows_the_ground]
        sharpened = [asset for asset in images if asset.is_sharpened]
        pans = [asset for asset in images if asset.is_pan and not asset.is_sharpened]
        if len(pans) > 1:
            raise InputError(
                f"{pans[0].item.label} has several assets that could be the pan: {keys_of(pans)}. "
                "Remove all but one from the item."
            )
        others = [asset for asset in images if asset not in (*sharpened, *pans)]
        ms = [asset for asset in others if asset.is_spectral] or others
        _check_is_one_ms(ms)
        return cls(pans, _by_wavelength(ms), sharpened)

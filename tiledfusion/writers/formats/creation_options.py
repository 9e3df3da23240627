"""Creation options that GDAL would pass over in silence, or only log a complaint about."""

from collections.abc import Mapping

from tiledfusion.errors import InputError

YES, NO = ("YES", "TRUE", "ON", "1"), ("NO", "FALSE", "OFF", "0")

_LERC = ("LERC", "LERC_DEFLATE", "LERC_ZSTD")
# The compressions that each of these GeoTIFF options acts on.
_CODECS_OF = {
    "LEVEL": ("DEFLATE", "ZSTD", "LZMA"),
    "QUALITY": ("JPEG", "WEBP"),
    "PREDICTOR": ("DEFLATE", "ZSTD", "LZW", "LZMA"),
    "ZLEVEL": ("DEFLATE", "LERC_DEFLATE"),
    "ZSTD_LEVEL": ("ZSTD", "LERC_ZSTD"),
    "LZMA_PRESET": ("LZMA",),
    "MAX_Z_ERROR": _LERC,
    **dict.fromkeys(["JPEG_QUALITY", "JPEGTABLESMODE"], ("JPEG",)),
    **dict.fromkeys(["WEBP_LEVEL", "WEBP_LOSSLESS"], ("WEBP",)),
    **dict.fromkeys(["JXL_LOSSLESS", "JXL_EFFORT", "JXL_DISTANCE"], ("JXL",)),
}
_OF_A_COG = ("OVERVIEWS", "OVERVIEW_COUNT", "RESAMPLING", "OVERVIEW_RESAMPLING", "STATISTICS")
# What to do in place of an option that is not supported.
_REMEDIES = {
    **dict.fromkeys(
        ["TARGET_SRS", "TILING_SCHEME", "RES", "EXTENT", "WARP_RESAMPLING", "ALIGNED_LEVELS"],
        "For a map, use --crs, --resolution and --bbox.",
    ),
    **dict.fromkeys(["ZOOM_LEVEL", "ZOOM_LEVEL_STRATEGY"], "Use --resolution."),
    **dict.fromkeys(
        ["OVERVIEW_COMPRESS", "OVERVIEW_QUALITY", "OVERVIEW_PREDICTOR", "MAX_Z_ERROR_OVERVIEW"],
        "Overviews are compressed as the image is.",
    ),
    **dict.fromkeys(["TFW", "RPB", "RPCTXT", "PROFILE"], "The georeferencing is in the file."),
    "COPY_SRC_OVERVIEWS": "For overviews, use --format cog.",
    "ADD_ALPHA": "Gaps are marked by a nodata value or a mask.",
    "BLOCK_SIZE": "Use BLOCKSIZE.",
    "ENDIANNESS": "The file is little-endian.",
    "STREAMABLE_OUTPUT": "For a file with its header first, use --format cog.",
}


def check_effective(options: Mapping[str, str], codec: str, cog: bool) -> None:
    """Refuse a GeoTIFF's or a COG's option that would do nothing."""
    for key, value in options.items():
        if key in _REMEDIES:
            raise InputError(f"The creation option {key} is not supported. {_REMEDIES[key]}")
        if key in _OF_A_COG and not cog:
            raise InputError(f"The creation option {key} is a COG's. Add --format cog.")
        asks_nothing = key == "PREDICTOR" and value in ("NO", "1")
        if key in _CODECS_OF and codec not in _CODECS_OF[key] and not asks_nothing:
            raise InputError(
                f"The creation option {key} does nothing with the compression {codec}. It is for "
                f"{' or '.join(_CODECS_OF[key])}: leave it out, or change --compress."
            )


def pop_choice(options: dict[str, str], key: str, choices: tuple[str, ...]) -> str:
    """Take out an option that is one of `choices`, and by default the first."""
    value = options.pop(key, choices[0])
    word = "YES" if value in YES else "NO" if value in NO else value
    if word not in choices:
        raise InputError(f"The creation option {key} must be {' or '.join(choices)}, not {value}.")
    return word

"""Miniature deliveries, laid out as each vendor's are."""

import re
from itertools import product

import numpy as np

from support import scenes

TIME = "202403011045123"
NOWHERE = {"crs": None, "transform": None}
GAINS = {"B0": 9.0, "B1": 10.0, "B2": 11.0, "B3": 16.0, "P": 12.0}
GAINS |= {"R": 7.0, "G": 6.0, "B": 5.0, "NIR": 8.0, "RE": 4.0, "DB": 3.0}
_CHANNELS = ("RED", "GREEN", "BLUE", "ALPHA")


def tag(name, *children, **attributes):
    given = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{given}>{''.join(map(str, children))}</{name}>\n"


def tags(**values):
    return "".join(tag(name, value) for name, value in values.items())


def _document(path, profile, *children):
    identification = tag("METADATA_FORMAT", "DIMAP", version="2.15") + tags(
        METADATA_PROFILE=profile
    )
    body = tag("Dimap_Document", tag("Metadata_Identification", identification), *children)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'<?xml version="1.0" encoding="UTF-8"?>\n{body}', encoding="utf-8")
    return path


def _component(reference, kind="DIMAP"):
    return tag("Component", tags(COMPONENT_TYPE=kind), tag("COMPONENT_PATH", href=reference))


def volume(path, *members):
    listed = [_component(member.relative_to(path.parent).as_posix()) for member in members]
    listed.append(_component("http://example.invalid/licence", "ENCAPSULATED"))
    return _document(path, "VOLUME", tag("Dataset_Content", tag("Dataset_Components", *listed)))


def _rpc_file(path, rpcs, mission):
    terms = {key.upper(): value for key, value in rpcs.to_dict().items()}
    for key in ("LINE_OFF", "SAMP_OFF"):
        terms[key] += mission != "PNEO"
    coefficients = {
        f"{key}_{index}": value
        for key, values in terms.items()
        if key.endswith("COEFF")
        for index, value in enumerate(values, 1)
    }
    validity = {key: value for key, value in terms.items() if key.endswith(("OFF", "SCALE"))}
    model = "GroundtoImage_Values" if mission == "PNEO" else "Inverse_Model"
    rfm = tag("Global_RFM", tag(model, tags(**coefficients)), tag("RFM_Validity", tags(**validity)))
    return _document(path, f"{mission}_SENSOR", tag("Rational_Function_Model", rfm))


def _tile_files(folder, stem, pixels, size, suffix, save):
    options = {"driver": "JP2OpenJPEG", "quality": 100, "reversible": True}
    entries = []
    for top, left in product(
        *(range(0, n, step) for n, step in zip(pixels.shape[1:], size, strict=True))
    ):
        row, column = top // size[0] + 1, left // size[1] + 1
        name = f"IMG_{stem}_R{row}C{column}.{suffix}"
        part = pixels[:, top : top + size[0], left : left + size[1]]
        save(folder / name, part, **NOWHERE, **(options if suffix == "JP2" else {}))
        entries.append(
            tag("Data_File", tag("DATA_FILE_PATH", href=name), tile_R=row, tile_C=column)
        )
    return "".join(reversed(entries))


def _display(ids):
    order = "".join(
        tag(f"{channel}_CHANNEL", i) for channel, i in zip(_CHANNELS, ids, strict=False)
    )
    special = tag("Special_Value", tags(SPECIAL_VALUE_TEXT="NODATA", SPECIAL_VALUE_COUNT=0))
    special += tag("Special_Value", tags(SPECIAL_VALUE_TEXT="SATURATED", SPECIAL_VALUE_COUNT=4095))
    return tag("Raster_Display", tag("Band_Display_Order", order), special)


def _neo_display(ids):
    indexes = (tag("Raster_Index", tags(BAND_ID=i, BAND_INDEX=n)) for n, i in enumerate(ids, 1))
    return tag("Raster_Display", tag("Raster_Index_List", *indexes))


def dimap_image(
    folder,
    kind,
    pixels,
    mission="PHR",
    time=TIME,
    corner=None,
    split=1,
    suffix="TIF",
    side=None,
    rpcs=None,
    save=scenes.save,
):
    """At ortho level if `corner` is given, and else at sensor level.

    It has `split` files down and across, or else files of `side` pixels. `save` writes each.
    """
    ratio, (count, height, width) = 4 if kind == "MS" else 1, pixels.shape
    stem = f"{mission}1A_{kind}_{time}_{'SEN' if corner is None else 'ORT'}_42-{ratio}"
    size = [side or -(-n // split) + 3 * (split > 1) for n in (height, width)]
    down, across = -(-height // size[0]), -(-width // size[1])
    is_tiled = down * across > 1
    ids = ["P"] if count == 1 else ["B2", "B1", "B0", "B3"]
    if mission == "PNEO" and count > 1:
        sets = [("NED", pixels[3:], ["NIR", "RE", "DB"]), ("RGB", pixels[:3], ["R", "G", "B"])]
        files = "".join(
            tag(
                "Data_Files",
                _tile_files(folder, f"{stem}_{name}", part, size, suffix, save),
                _neo_display(own),
            )
            for name, part, own in sets
        )
        display, ids = "", [i for _, _, set_ids in sets for i in set_ids]
    else:
        files = tag("Data_Files", _tile_files(folder, stem, pixels, size, suffix, save))
        display = _display(ids)
    tiling = tag("NTILES_SIZE", nrows=size[0], ncols=size[1])
    tiling += tag("NTILES_COUNT", ntiles_R=down, ntiles_C=across)
    raster = tag(
        "Raster_Data",
        tag("Data_Access", tags(DATA_FILE_TILES=str(is_tiled).lower()), files),
        tag(
            "Raster_Dimensions",
            tags(NROWS=height, NCOLS=width, NBANDS=count),
            tag("Tile_Set", tag("Regular_Tiling", tiling)) * is_tiled,
        ),
        display,
    )
    if corner is None:
        rpcs = rpcs or scenes.rpcs(ratio)
        model = _component(_rpc_file(folder / f"RPC_{stem}.XML", rpcs, mission).name)
        crs = tag("Geodetic_CRS", tags(GEODETIC_CRS_CODE="urn:ogc:def:crs:EPSG::4326"))
        place = tag("Geoposition_Models", tag("Rational_Function_Model", model))
    else:
        at = scenes.transform(ratio, corner)
        crs = tag("Projected_CRS", tags(PROJECTED_CRS_CODE="urn:ogc:def:crs:EPSG::32631"))
        place = tag("Geoposition_Insert", tags(ULXMAP=at.c, ULYMAP=at.f, XDIM=at.a, YDIM=-at.e))
    radiometry = "".join(
        tag("Band_Radiance", tags(BAND_ID=i, GAIN=GAINS[i], BIAS=0)) for i in sorted(ids)
    )
    for name in ("Band_Measurement_List", "Instrument_Calibration", "Radiometric_Calibration"):
        radiometry = tag(name, radiometry)
    _document(folder / "LINEAGE" / f"STRIP_{stem}_DIM.XML", "STRIP")
    return _document(
        folder / f"DIM_{stem}.XML",
        f"{mission}_{'SENSOR' if corner is None else 'ORTHO'}",
        tag("Dataset_Identification", tags(DATASET_NAME="Pléiades")),
        tag("Coordinate_Reference_System", crs),
        tag("Geoposition", place),
        tag("Product_Settings", tags(SPECTRAL_PROCESSING=kind)),
        raster,
        tag("Radiometric_Data", radiometry),
        tag(
            "Dataset_Sources",
            tag("Source_Identification", tag("Strip_Source", tags(MISSION=mission))),
        ),
    )


def dimap(folder, pan, ms, name="VOL_PHR.XML", ms_corner=None, **options):
    """The volume file, and the two DIM files."""
    images = [
        dimap_image(folder / "IMG_P_001", "P", pan, corner=ms_corner and (0, 0), **options),
        dimap_image(folder / "IMG_MS_002", "MS", ms, corner=ms_corner, **options),
    ]
    return volume(folder / name, *images), *images


def spot(folder, pan, ms):
    inner = folder / "PROD_SPOT6_001" / "VOL_SPOT6_001_A"
    listed = dimap(inner, pan, ms, "SPOT_VOL.XML", (0, 0), mission="SPOT")[0]
    return volume(folder / "SPOT_LIST.XML", volume(inner.parent / "SPOT_PROD.XML", listed))


def _group(name, **fields):
    lines = "".join(f"\t{key} = {value};\n" for key, value in fields.items())
    return f"BEGIN_GROUP = {name}\n{lines}END_GROUP = {name}\n"


def _rpb(ratio):
    fields = {}
    for key, value in scenes.rpcs(ratio).to_dict().items():
        axis, part = key.split("_")[:2]
        if key.endswith("coeff"):
            fields[f"{axis}{part.title()}Coef"] = "(\n" + ",\n".join(map(str, value)) + ")"
        elif axis != "err":
            fields[axis + {"off": "Offset", "scale": "Scale"}[part]] = value
    return _group("IMAGE", **fields) + "END;\n"


def maxar(folder, pan, ms, part="P003", times=("022604", "022604"), letters="BGRN", level="1B"):
    images = (("P", pan, "P", 1, times[0]), ("M", ms, letters, 4, times[1]))
    for kind, pixels, bands, ratio, time in images:
        stem = f"18OCT01{time}-{kind}{level}S-502541638020_01_{part}"
        place = folder / f"502541638020_01_{part}_{'PAN' if kind == 'P' else 'MUL'}"
        index = "numTiles = 2;\n"
        for number, half in enumerate(np.split(pixels, 2, axis=1)):
            name = stem.replace("S-", f"S_R{number + 1}C1-") + ".TIF"
            scenes.save(place / name, half, **NOWHERE)
            offsets = {"ULRowOffset": number * half.shape[1], "ULColOffset": 0}
            index += _group(f"TILE_{number + 1}", filename=f'"{name}"', **offsets)
        text = f"numRows = {pixels.shape[1]};\nnumColumns = {pixels.shape[2]};\n"
        for band in bands:
            text += _group(f"BAND_{band}", absCalFactor=0.01, effectiveBandwidth=0.05)
        text += _group("IMAGE_1", satId='"GE01"')
        for suffix, content in (("IMD", text), ("TIL", index), ("RPB", _rpb(ratio))):
            (place / f"{stem}.{suffix}").write_text(content)
    return folder


def edit(folder, pattern, old, new):
    """Replace the matches of the regular expression `old` in the files that match `pattern`."""
    changes = 0
    for path in folder.rglob(pattern):
        text, count = re.subn(old, new, path.read_text("utf-8"), flags=re.S)
        path.write_text(text, "utf-8")
        changes += count
    assert changes


def landsat(folder, pan, ms):
    """Bands 2 to 5 and 8, of a scene whose other bands were not downloaded."""
    stem = "LC09_L1TP_199030_20240301_20240302_02_T1"
    lines = ["GROUP = LANDSAT_METADATA_FILE", '  SPACECRAFT_ID = "LANDSAT_9"']
    for band in range(1, 12):
        lines.append(f'  FILE_NAME_BAND_{band} = "{stem}_B{band}.TIF"')
        lines += [
            f"  RADIANCE_MULT_BAND_{band} = {band}E-02",
            f"  RADIANCE_ADD_BAND_{band} = -60.5",
            f"  QUANTIZE_CAL_MAX_BAND_{band} = 65535",
        ]
    for band, pixels in enumerate(ms, 2):
        scenes.save(folder / f"{stem}_B{band}.TIF", pixels[None], 2, (-0.5, -0.5))
    scenes.save(folder / f"{stem}_B8.TIF", pan)
    path = folder / f"{stem}_MTL.txt"
    path.write_text("\n".join([*lines, "END_GROUP = LANDSAT_METADATA_FILE", "END"]))
    return path


def landsat_level_2(folder, ms):
    """Bands 2 to 5. Returns the path that band 8 of the Level 1 product would have."""
    one, two = (f"LC09_{level}_200031_20240401_20240402_02_T1" for level in ("L1TP", "L2SP"))
    groups = {
        "PRODUCT_CONTENTS": {"FILE_NAME": f'"{two}_SR_B#.TIF"'},
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": {
            "REFLECTANCE_MULT": "2.75e-05",
            "REFLECTANCE_ADD": "-0.2",
        },
        "LEVEL1_PROCESSING_RECORD": {"FILE_NAME": f'"{one}_B#.TIF"'},
        "LEVEL1_RADIOMETRIC_RESCALING": {
            "RADIANCE_MULT": "1.2E-02",
            "RADIANCE_ADD": "-60.0",
            "REFLECTANCE_MULT": "2.0E-05",
            "REFLECTANCE_ADD": "-0.1",
        },
    }
    lines = ["GROUP = LANDSAT_METADATA_FILE", 'PROCESSING_LEVEL = "L2SP"']
    for name, fields in groups.items():
        lines.append(f"GROUP = {name}")
        for band, key in product(range(1, 9 if "LEVEL1" in name else 8), fields):
            lines.append(f"{key}_BAND_{band} = {fields[key].replace('#', str(band))}")
        lines.append(f"END_GROUP = {name}")
    for band, pixels in enumerate(ms, 2):
        scenes.save(folder / f"{two}_SR_B{band}.TIF", pixels[None], 2, (-0.5, -0.5))
    lines += ["END_GROUP = LANDSAT_METADATA_FILE", "END"]
    (folder / f"{two}_MTL.txt").write_text("\n".join(lines))
    return folder / f"{one}_B8.TIF"

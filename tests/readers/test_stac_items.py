"""STAC items as inputs. The items follow the shapes of Maxar's, USGS's and stactools' own."""

import copy
import json
import math
import re
import shutil

import numpy as np
import pystac
import pytest
import rasterio
from support import products, scenes
from support.server import serving

import tiledfusion as tf
from tiledfusion.errors import ChangedRun, InputError
from tiledfusion.jobs.batch.scene_list import find_scenes, shard_of
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff

NAMES = ["blue", "green", "red", "nir08"]
IRRADIANCES = [1900, 1800, 1500, 1000]
RADIANCE = "watt/steradian/square_meter/micrometer"
QUICK = {"method": "brovey", "quiet": True, **scenes.KNOWN}
COG = {"type": "image/tiff; application=geotiff; profile=cloud-optimized"}
AT_APHELION = 1.0167  # astronomical units


def item(name="11/0313/1030", **ms_fields):
    bands = [
        {"name": f"BAND_{common[0].upper()}", "common_name": common, "solar_illumination": sun}
        for common, sun in zip(NAMES, IRRADIANCES, strict=True)
    ]
    colours = [{"common_name": colour} for colour in ("red", "green", "blue")]
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "geometry": None,
        "links": [],
        "properties": {"datetime": "2024-07-05 10:00:00Z", "view:sun_elevation": 30},
        "assets": {
            "visual": {"href": "./visual.tif", "eo:bands": colours, "roles": ["visual"], **COG},
            "ms_analytic": {"href": "./ms.tif", "eo:bands": bands, "roles": ["data"], **ms_fields},
            "pan_analytic": {"href": "./pan.tif", "eo:bands": [{"name": "BAND_P"}], **COG},
            "data-mask": {"href": "./mask.gpkg", "roles": ["data-mask"]},
            "cloud-mask-raster": {"href": "./clouds.tif", "roles": ["cloud"], **COG},
        },
    }


def scaled(**fields):
    return item(**{"raster:bands": [fields] * 4})


def saved(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))
    return path


def collection(*items):
    return {"type": "FeatureCollection", "features": list(items)}


def reflectance(*given):
    return tf.to_units(tf.open_scene(*given)[1], "reflectance").to_numpy()


@pytest.fixture
def path(files):
    return files[0].with_name("item.json")


@pytest.fixture
def counts(files):
    return scenes.read(files[1]).astype(float)


def test_an_item_gives_the_pixels_of_its_files_under_its_names(path, files, fuse, out):
    flags = ("--method", "brovey", *scenes.KNOWN_FLAGS)
    assert np.array_equal(fuse(*files, *flags), fuse(saved(path, item()), *flags))
    with rasterio.open(out) as file:
        assert list(file.descriptions) == NAMES


def test_convert_takes_its_pan(path, files, command, out):
    command("convert", saved(path, item()), "--bands", "pan", "-o", out)
    assert np.array_equal(scenes.read(out), scenes.read(files[0]))


def test_it_may_be_a_dict_pystacs_a_url_a_folder_or_a_zip(path, counts, monkeypatch, out):
    saved(path, item())
    packed = shutil.make_archive(f"{path.parent}-packed", "zip", path.parent)
    of_pystac = pystac.Item.from_file(path)
    for given in (of_pystac, of_pystac.to_dict(), path.as_uri(), path.parent, packed):
        assert np.array_equal(tf.open_scene(given)[1], counts)
    monkeypatch.chdir(path.parent)
    assert scenes.read(tf.fuse(item(), output=out, **QUICK)).shape == (4, 128, 128)


def in_version_1_1():
    content = item()
    ms = content["assets"]["ms_analytic"]
    bands = [{f"eo:{key}": value for key, value in band.items()} for band in ms.pop("eo:bands")]
    content["properties"] |= {"unit": "W⋅m⁻²⋅sr⁻¹⋅µm⁻¹", "raster:scale": 9, "raster:offset": -2}
    content["properties"]["bands"] = [{"name": b.pop("eo:name"), **b} for b in bands]
    ms |= {"raster:scale": 0.1, "bands": [{"name": f"BAND_{letter}"} for letter in "BGRN"]}
    return content


@pytest.mark.parametrize(
    "content",
    [
        scaled(scale=0.1, offset=-2, unit=RADIANCE),
        scaled(scale="0.1", offset="-2", unit="W/(m^2 sr micron)"),
        scaled(scale=0.01, offset=-0.2, unit="µW/cm²/sr/nm"),
        scaled(scale=0.1, offset=-2),
        in_version_1_1(),
    ],
)
def test_a_scale_to_radiance_leads_on_to_reflectance(content, path, counts):
    sun = np.reshape(IRRADIANCES, (4, 1, 1)) * 0.5 / AT_APHELION**2
    expected = math.pi * (counts * 0.1 - 2) / sun
    np.testing.assert_allclose(reflectance(saved(path, content)), expected, rtol=2e-4)


def test_a_scale_to_reflectance_is_not_corrected_again(path, counts):
    by_role = item(roles=["data", "reflectance"], **{"raster:scale": 1e-4})
    for content in (by_role, scaled(scale=1e-4, unit="reflectance")):
        np.testing.assert_allclose(reflectance(saved(path, content)), counts / 1e4, rtol=1e-6)


@pytest.mark.parametrize(
    "content",
    [
        item(),
        item(roles=["reflectance"]),
        item(roles=["reflectance"], **{"raster:scale": 0.1}),
        scaled(scale=1e-4),
        scaled(unit="reflectance"),
        scaled(scale=0.1, unit="W m-2 um-1"),
    ],
)
def test_a_scale_of_unknown_meaning_gives_no_units(content, path):
    with pytest.raises(InputError, match="does not give a scale whose unit is"):
        reflectance(saved(path, content))


def test_each_band_has_the_nodata_that_the_item_gives_it(path, counts):
    values = counts[:, 0, 0]
    content = item(**{"raster:bands": [{"nodata": value} for value in values]})
    ms = tf.open_scene(saved(path, content))[1].to_numpy()
    assert np.array_equal(np.isnan(ms), counts == values[:, None, None])


def landsat_item(mtl, names, gains=None, unit=None, lists_mtl=False):
    """An asset for each of the bands `names`, with the MTL file's `gains`."""
    text = mtl.read_text()

    def field(key):
        return re.search(rf'{key} = "?([^"\n]+)', text)[1]

    def asset(suffix, **fields):
        return {"href": str(mtl).replace("MTL.txt", suffix), "roles": ["data"], **fields}

    assets = {"qa_pixel": asset("QA.TIF"), "SAA": asset("SAA.TIF", roles=["sun-azimuth"])}
    for number, name in {**names, 8: "pan", 9: "cirrus", 10: "lwir11"}.items():
        bands = {"eo:bands": [{"name": f"B{number}", "common_name": name}]}
        if gains and number < 9:
            scale, offset = (float(field(f"{gains}_{x}_BAND_{number}")) for x in ("MULT", "ADD"))
            bands["raster:bands"] = [{"scale": scale, "offset": offset, "unit": unit}]
        assets[name] = asset(f"B{number}.TIF", **bands)
    if lists_mtl:
        assets["MTL.txt"] = asset("MTL.txt", roles=["metadata"])
    properties = {
        "platform": field("SPACECRAFT_ID"),
        "datetime": f"{field('DATE_ACQUIRED')}T{field('SCENE_CENTER_TIME')}",
        "view:sun_elevation": float(field("SUN_ELEVATION")),
    }
    return {"type": "Feature", "properties": properties, "assets": dict(sorted(assets.items()))}


LANDSAT_FORMS = [
    {"lists_mtl": True},
    {"gains": "RADIANCE", "unit": RADIANCE, "lists_mtl": True},
    {"gains": "REFLECTANCE"},
    {"gains": "REFLECTANCE", "unit": "reflectance"},
]


@pytest.mark.parametrize("form", LANDSAT_FORMS)
def test_landsat_has_an_asset_a_band_and_gains_that_lack_the_sun(form, tmp_path):
    pan, ms = scenes.counts(64, ratio=2)
    mtl = products.landsat(tmp_path, pan, ms + 6000)
    keys = ["DATE_ACQUIRED = 2024-03-01", "SCENE_CENTER_TIME = 10:00:00Z", "SUN_ELEVATION = 30"]
    for band in range(1, 9):
        keys += [f"REFLECTANCE_MULT_BAND_{band} = 2E-05", f"REFLECTANCE_ADD_BAND_{band} = -0.1"]
    mtl.write_text("\n".join([*keys, mtl.read_text()]))
    content = landsat_item(mtl, dict(enumerate(NAMES, 2)), **form)
    expected = ((ms + 6000) * 2e-5 - 0.1) / 0.5
    np.testing.assert_allclose(reflectance(content), expected, rtol=1e-5)
    np.testing.assert_allclose(reflectance(tmp_path), expected, rtol=1e-5)
    assert set(tf.open_scene(content)[1].saturation.values) == {65535}
    if form.get("gains") == "REFLECTANCE":
        unnamed = {**content, "properties": {**content["properties"], "platform": None}}
        np.testing.assert_allclose(reflectance(unnamed), expected, rtol=1e-5)
    del content["assets"]["pan"]
    content["properties"]["landsat:correction"] = "L2SP"
    with pytest.raises(InputError, match="is of Level 2, which has no pan"):
        tf.open_scene(content)


@pytest.mark.skipif(not (scenes.DATA / "montana").is_dir(), reason="needs real imagery")
@pytest.mark.parametrize(
    ("scene", "form"),
    [("landsat8", form) for form in LANDSAT_FORMS]
    + [("landsat7", {"lists_mtl": True}), ("landsat7", {"gains": "RADIANCE", "unit": RADIANCE})],
)
def test_montana_as_an_item_gives_the_reflectance_of_its_folder(scene, form):
    folder = scenes.DATA / "montana" / scene
    names = dict(enumerate(["coastal", *NAMES, "swir16", "swir22"], 1))
    if scene == "landsat7":
        names = dict(zip((1, 2, 3, 4, 5, 7), [*NAMES, "swir16", "swir22"], strict=True))
    content = landsat_item(next(folder.glob("*MTL.txt")), names, **form)
    np.testing.assert_array_equal(reflectance(content), reflectance(folder))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pan": "pan_analytic"}, "could be the pan: pan_analytic, pan"),
        ({"ms_toa": "ms_analytic"}, "could be the MS: ms_analytic, ms_toa"),
        ({"pan_analytic": None}, r"no pan among its assets \(visual, ms_analytic"),
        ({"pan_analytic": None, "ms_analytic": None}, "already sharpened"),
        ({"ms_analytic": {"href": "ms.tif", "eo:common_name": "red"}}, "lists 1 band, and its"),
        ({"ms_analytic": {"href": "gone.tif"}}, "'ms_analytic' .* does not exist"),
        ({"swir16": {"href": "pan.tif"}}, "assets ms_analytic, swir16 of .* are not one MS"),
        ({"ms_analytic": {"roles": ["data"]}}, "has no href"),
        ({"ms_analytic": {"href": "ms.tif", "raster:scale": "0,1"}}, "scale is '0,1', not a"),
        ({"ms_analytic": {"bands": [{}], "eo:bands": [{}, {}]}}, "2 eo:bands and 1 bands"),
    ],
)
def test_an_item_that_leaves_doubt_is_refused(changes, message, path):
    content = item()
    assets = content["assets"]
    assets |= {key: assets[new] if isinstance(new, str) else new for key, new in changes.items()}
    content["assets"] = {key: asset for key, asset in assets.items() if asset}
    with pytest.raises(InputError, match=message):
        tf.open_scene(saved(path, content))


def test_bands_that_an_item_does_not_name_keep_their_gains_under_band_names(path, counts):
    content = scaled(scale=1e-4, unit="reflectance")
    del content["assets"]["ms_analytic"]["eo:bands"]
    ms = tf.open_scene(saved(path, content), band_names=NAMES)[1]
    red = tf.to_units(ms, "reflectance").sel(band="red")
    np.testing.assert_allclose(red, counts[2] / 1e4, rtol=1e-6)


def test_hrefs_may_be_escaped_or_alternates_or_start_from_the_self_link(path, files, counts):
    ms = shutil.copy(files[1], path.with_name("é m%s.tif"))
    moved = item() | {"links": [{"rel": "self", "href": str(path)}]}
    contents = [
        item(href="%C3%A9%20m%25s.tif"),
        item(href=ms.name),
        item(href=ms.as_uri()),
        item(href="gone.tif", alternate={"local": {"href": str(ms)}}),
    ]
    for content in contents:
        assert np.array_equal(tf.open_scene(saved(path, content))[1], counts)
    assert np.array_equal(tf.open_scene(saved(path.parent / "a" / "b.json", moved))[1], counts)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    scenes.save_pair(folder / "scene", *scenes.counts(64))
    with serving(folder) as host:
        yield folder, f"http://{host}"


def test_a_remote_item_lends_its_signature_and_an_api_needs_no_suffix(served):
    folder, server = served
    saved(folder / "scene" / "item.json", item())
    linked = item() | {"links": [{"rel": "self", "href": f"{server}/etag/scene/item.json"}]}
    saved(folder / "collections" / "c" / "items" / "one", linked)
    addresses = ("signed/scene/item.json?sig=good", "etag/collections/c/items/one")
    for given in (linked, *(f"{server}/{address}" for address in addresses)):
        assert np.array_equal(tf.open_scene(given)[1], scenes.read(folder / "scene" / "ms.tif"))


def test_a_remote_item_cannot_lead_to_local_files(served, files):
    folder, server = served
    local, source = files[1], f"<SourceFilename>{files[1]}</SourceFilename>"
    band = f'<VRTRasterBand dataType="UInt16"><SimpleSource>{source}</SimpleSource></VRTRasterBand>'
    for name in ("ms.vrt", "vrt.tif"):
        vrt = f'<VRTDataset rasterXSize="32" rasterYSize="32">{band * 4}</VRTDataset>'
        (folder / "scene" / name).write_text(vrt)
    hrefs = [str(local), local.as_uri(), f"/vsisubfile/0,{local}", f"vrt://{local}"]
    hrefs += [f"{dots * 9}{local}" for dots in ("../", "%2e%2e/")] + ["ms.vrt", "vrt.tif"]
    contents = [item(href=href) for href in hrefs]
    contents.append(item(href="gone.tif", alternate={"local": {"href": str(local)}}))
    shutil.copy(local, local.with_name("private.tif"))
    own_link = [{"rel": "self", "href": str(local.with_name("item.json"))}]
    contents.append(item(href="private.tif") | {"links": own_link})
    for number, content in enumerate(contents):
        for kind, document in (("item", content), ("items", collection(content))):
            saved(folder / "scene" / f"{kind}-{number}.json", document)
            with pytest.raises(InputError, match=r"local files|cannot be opened"):
                tf.open_scene(f"{server}/etag/scene/{kind}-{number}.json")
    remote_link = [{"rel": "self", "href": f"{server}/etag/scene/item.json"}]
    with pytest.raises(InputError, match="cannot lead to local files"):
        tf.open_scene(item(href=str(local)) | {"links": remote_link})
    own_item = str(saved(local.with_name("item.json"), item()))
    links = [{"rel": "item", "href": own_item}]
    saved(folder / "catalog.json", {"type": "Catalog", "links": links})
    with pytest.raises(InputError, match="cannot lead to local files"):
        tf.open_scene(f"{server}/etag/catalog.json")


@pytest.mark.parametrize("change", [{"scale": 0.2}, {"nodata": 7}])
def test_a_resumed_run_notices_a_changed_item_and_not_a_new_one(change, path, out, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    first, options = scaled(scale=0.1), {"output": out, "resume": True, **QUICK}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(JoinedGeoTiff, "finish", stop)
        tf.fuse(saved(path, collection(first)), **options)
    with pytest.raises(ChangedRun):
        tf.fuse(saved(path, collection(scaled(**{"scale": 0.1} | change))), **options)
    tf.fuse(saved(path, collection(item("0a"), first)), acquisition=first["id"], **options)
    assert out.exists()


def test_a_file_of_items_is_a_batch_with_safe_names(path, command, tmp_path):
    ids = ["../../up", "a/b", "a_b", "A_B", "2", "1", "..", "twice", "twice"]
    items = [item(name, **{"raster:scale": number}) for number, name in enumerate(ids, 1)]
    lines = path.with_name("items.ndjson")
    lines.write_text("\n".join(map(json.dumps, [*items, items[0], {"id": "no item"}])))
    folder, flags = tmp_path / "fused", ("--method", "cubic", *scenes.KNOWN_FLAGS)
    command("batch", lines, "-o", folder, *flags, status=1)
    scales = {}
    for output in folder.glob("*.tif"):
        with rasterio.open(output) as file:
            scales[output.stem.lower()] = file.scales[0]
    assert sorted(scales.values()) == list(range(1, 10))
    assert [scales[name] for name in ("up", "2", "1", "item")] == [1, 5, 6, 7]
    entries = find_scenes([str(lines)], None, str(folder))
    assert [len(shard_of(entries, number, 2)) for number in (1, 2)] == [5, 5]


def names_in_batch(source):
    return sorted(entry.name for entry in find_scenes([str(source)], None, "/elsewhere"))


def test_a_batch_follows_a_catalogue_once(path):
    def catalogue(**links):
        listed = [{"rel": rel, "href": href} for rel, hrefs in links.items() for href in hrefs]
        return {"type": "Catalog", "stac_version": "1.0.0", "links": listed}

    saved(path, item("one"))
    children = catalogue(item=["../item.json", "gone.json"], child=["../root.json"])
    saved(path.parent / "part" / "catalog.json", children)
    root = saved(path.with_name("root.json"), catalogue(child=["part/catalog.json"]))
    assert names_in_batch(root) == ["gone", "one"]


def test_a_batch_leaves_out_our_outputs_and_the_items_of_orders(tmp_path):
    folder, images = tmp_path / "all", scenes.counts(64)
    products.maxar(folder / "order", *images)
    before, names = tf.open_scene(folder / "order")[1], names_in_batch(folder)
    scenes.save_pair(folder / "other", *images)
    saved(folder / "other" / "item.json", item("other"))
    saved(folder / "other" / "again.json", collection(item("other")))
    saved(folder / "other" / "area.geojson", {"type": "Feature", "geometry": None})
    saved(folder / "order" / "item.json", item("inside"))
    outside = copy.deepcopy(item("outside"))
    outside["assets"]["pan_analytic"]["href"] = str(next(folder.rglob("order/**/*P1BS*.TIF")))
    saved(folder / "outside.json", outside)
    ours = item("ours")
    ours["properties"]["processing:software"] = {"tiledfusion": "1"}
    saved(folder / "other" / "ours.stac.json", ours)
    assert names_in_batch(folder) == sorted([*names, "other"])
    assert tf.open_scene(folder / "order")[1].identical(before)


def test_no_output_replaces_a_file_of_items(path, command):
    saved(path, collection(item()))
    page = path.with_name("page.html")
    command("compare", path, "-o", page, "--table", path, "--overwrite", status=2)
    assert json.loads(path.read_text()) == collection(item())


def test_its_id_date_and_cloud_reach_the_record_and_the_outputs_item(path, command, out):
    content = scaled(scale=0.1, unit=RADIANCE)
    content["properties"]["eo:cloud_cover"] = 12.5
    flags = ("--method", "cubic", *scenes.KNOWN_FLAGS, "--stac", "--json", "--units", "reflectance")
    record = json.loads(command("fuse", saved(path, content), "-o", out, *flags).out)
    assert record["quality"]["cloud_percent"] == 12.5
    written = out.with_suffix(".stac.json")
    properties = json.loads(written.read_text())["properties"]
    assert properties["tiledfusion:sources"] == [content["id"]]
    assert properties["datetime"] == "2024-07-05T10:00:00Z"
    counts = tf.to_units(written, "counts")
    np.testing.assert_array_equal(counts, tf.to_units(out, "counts"))
    assert names_in_batch(path.parent) == ["11_0313_1030"]


def test_no_band_is_lost_for_its_key_and_their_order_is_not_that_of_the_keys(path, counts):
    red = {"roles": ["data"], "eo:common_name": "red"}
    fields = {"nir2": {}, "red_cloud_optimized": red, "nir1": {}, "blue": {}}
    assets = {"pan": {"href": "pan.tif"}, "slope": {"href": "pan.tif", "roles": ["data"]}}
    for (key, more), band in zip(fields.items(), counts.astype("uint16"), strict=True):
        assets[key] = {
            "href": scenes.save(path.with_name(f"{key}.tif"), band[None], 4).name,
            **more,
        }
    ms = tf.open_scene(saved(path, item() | {"assets": assets}))[1]
    assert list(ms.band.values) == ["blue", "red", "nir1", "nir2"]
    assert np.array_equal(ms, counts[[3, 1, 2, 0]])


def test_items_in_a_bucket_are_a_batch(bucket, path, counts):
    saved(path, item("one"))
    (entry,) = find_scenes([bucket.upload(path.parent, "a b/scene")], None, "/elsewhere")
    assert entry.name == "one" and np.array_equal(tf.open_scene(*entry.inputs)[1], counts)
    climbing = json.dumps(item(href=f"../../../..{path.with_name('ms.tif')}")).encode()
    with pytest.raises(InputError, match="cannot lead to local files"):
        tf.open_scene(bucket.put("a b/scene/climbing.json", climbing))


def test_a_batch_says_once_that_a_search_has_more_pages(path, command, tmp_path):
    page = collection(item("a"), item("b")) | {"links": [{"rel": "next", "href": "more.json"}]}
    flags = ("--method", "cubic", *scenes.KNOWN_FLAGS)
    log = command("batch", saved(path, page), "-o", tmp_path / "fused", *flags).err
    assert log.count("is one page of a search") == 1


@pytest.mark.parametrize("is_packed", [False, True])
def test_a_catalogues_record_beside_an_order_is_no_second_scene(is_packed, tmp_path):
    folder = tmp_path / "all"
    products.maxar(folder / "order", *scenes.counts(64))
    if is_packed:
        shutil.make_archive(folder / "order", "zip", folder / "order")
        shutil.rmtree(folder / "order")
    names = names_in_batch(folder)
    saved(folder / "record.json", item("record"))
    with pytest.warns(tf.TiledFusionWarning, match="may describe an order beside it"):
        assert names_in_batch(folder) == names
    scenes.save_pair(folder, *scenes.counts(64))
    assert names_in_batch(folder) == sorted([*names, "record"])

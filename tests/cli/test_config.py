"""`--config`: a file gives what the command line would, and the command line wins."""

import json

import pytest
import rasterio
from support import scenes

import tiledfusion as tf
from tiledfusion import cli


@pytest.fixture
def toml(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "job.toml").write_bytes(text.encode(encoding))
        return tmp_path / "job.toml"

    return write


@pytest.fixture
def parsed(command, monkeypatch):
    """The keywords that a command's function gets."""

    def parse(name, *words):
        keywords = {}
        monkeypatch.setattr(cli.commands.commands[name], "callback", keywords.update)
        command(name, "input", *words)
        return keywords

    return parse


@pytest.mark.parametrize(
    ("name", "text", "line"),
    [
        ("fuse", "stretch = true\northo = false\njson = true", "--stretch --json"),
        ("fuse", 'memory-limit = "2GB"\nalign_to = "a.tif"', "--memory-limit 2e9 --align-to a.tif"),
        ("fuse", 'bands = [3, "nir"]\ncrs = 32631', "--bands 3,nir --crs 32631"),
        ("fuse", 'window = "0,1,2,3"\nresolution = 0.5', "--window 0,1,2,3 --resolution 0.5"),
        ("fuse", "shift = [[1, -2], [3, 4.5]]\nhalo = 0", "--shift 1,-2:3,4.5 --halo 0"),
        ("fuse", 'limits = [0, 900]\nformat = "COG"', "--limits 0,900 --format cog"),
        ("fuse", 'dem = ["a,1.tif", "b"]', "--dem a,1.tif --dem b"),
        ("fuse", 'dem = "a.tif"\nparam = ["mu=3"]', "--dem a.tif --param mu=3"),
        ("fuse", "[param]\nw = [1, 2]\n[co]\nBIGTIFF = true", "--param w=1,2 --co BIGTIFF=YES"),
        ("batch", "shard = [1, 2]\ndry-run = true", "--shard 1/2 --dry-run"),
        ("mosaic", "feather = 0\nno_balance = true", "--feather 0 --no-balance"),
    ],
)
def test_a_file_gives_what_the_command_line_would(name, text, line, toml, parsed):
    file = toml(f'output = "o.tif"\n{text}')
    assert parsed(name, "--config", file) == parsed(name, "-o", "o.tif", *line.split())


@pytest.mark.parametrize(
    ("text", "line", "kept"),
    [
        ('tile = 64\nhalo = 3\noutput = "other.tif"', "--tile 128", "--halo 3"),
        ('compress = "zstd"', "--compress deflate", ""),
        ('dem = ["a", "b"]', "--dem c", ""),
        ("co = {ZLEVEL = 1, A = 2}", "--co zlevel=9", "--co A=2"),
        ("stretch = true\nlimits = [0, 9]\njson = true", "--no-stretch --no-json", ""),
        ('like = "a.tif"\ndem = "d"', "--resolution 2", "--dem d"),
        ('dem = "d"\nworkers = 2\nquiet = true', "--height 0 --scheduler s -v", ""),
        ('dem = "d"\ncrs = 3857', "--no-ortho", ""),
        ("stretch = true", "--units radiance", ""),
        ('method = "nlvd"\nparam.mu = 3', "--method gsa", ""),
        ('method = "nlvd"\nparam.mu = 3', "--method nlvd", "--param mu=3"),
    ],
)
def test_the_command_line_wins(text, line, kept, toml, parsed):
    words = ["-o", "o.tif", *line.split()]
    assert parsed("fuse", *words, "--config", toml(text)) == parsed("fuse", *words, *kept.split())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_is_read(encoding, toml, parsed):
    file = toml("# é\r\ntile = 64\r\ndem = 'C:\\temp\\é.tif'\r\n", encoding)
    keywords = parsed("info", "--config", file)
    assert (keywords["tile"], keywords["dem"]) == (64, ("C:\\temp\\é.tif",))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("wokers = 2", "unknown key wokers. The nearest is workers"),
        ("dry_run = true", "an option of batch"),
        ("[fuse]\ntile = 64", "under no heading"),
        ('quiet = "false"', "quiet in"),
        ("overwrite = 1", "overwrite in"),
        ("workers = true", "workers in"),
        ("tile = 64.5", "tile in"),
        ("height = [1, 2]", "height in"),
        ("bands = [true]", "bands in"),
        ("window = [0, 0, 9]", "window in"),
        ("method = 2020-01-01", "method in"),
        ('dem = ""', "empty"),
        ('dem = "C:\\temp"', "single quotes"),
        ("[co]\nZLEVEL = 1\nstretch = true", "above the table"),
        ("align-to = 'a'\nalign_to = 'b'", "both"),
        ("tile: 64", "line 1"),
        ('method = "best"', "sets method"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(text, words, toml, command, files, out):
    said = command("fuse", *files, "-o", out, "--config", toml(text), status=2).err
    assert "job.toml" in said and words in said and not out.exists()


def test_one_file_serves_fuse_info_and_python(toml, command, files, out):
    file = toml(
        f"output = '{out}'\nmethod = 'brovey'\nshift = 'none'\nsigma = 1.7\nbands = [2, 1]\n"
        "compress = 'zstd'\njson = true\nquiet = true"
    )
    assert json.loads(command("info", *files, "--config", file).out)["plan"]["method"] == "brovey"
    assert json.loads(command("fuse", *files, "--config", file).out)["output"] == str(out)
    other = tf.fuse(*files, output=out.with_name("python.tif"), config=file, compress="deflate")
    with rasterio.open(out) as first, rasterio.open(other) as second:
        assert (first.compression.name, second.compression.name) == ("zstd", "deflate")
        assert first.count == 2 and (first.read() == second.read()).all()


def test_a_file_that_asks_for_json_gets_it_after_a_mistake_on_the_line(toml, command):
    arguments = ("fuse", "input", "--config", toml("json = true"))
    assert "--output" in json.loads(command(*arguments, status=2).out)["error"]
    assert command(*arguments, "--no-json", status=2).out == ""


def test_convert_takes_the_files_options_as_given(toml, command, tmp_path, out):
    image = scenes.save_pair(tmp_path, *scenes.counts(64))[1]
    said = command("convert", image, "-o", out, "--config", toml('dtype = "float32"')).err
    with rasterio.open(out) as result:
        assert result.dtypes[0] == "float32" and "only a copy" not in said


def test_an_error_blames_only_the_keys_that_it_is_about(toml, command, files, out):
    config = ("--config", toml('tile = 64\nmethod = "best"'))
    assert "sets method.)" in command("fuse", *files, "-o", out, *config, status=2).err
    assert "job.toml" not in command("fuse", "absent.zip", "-o", out, *config, status=2).err

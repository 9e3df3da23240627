"""The help, the reference and the list of notices agree with the code, and their examples run."""

import ast
import doctest
import inspect
import re
import runpy
import shlex
import shutil
import warnings

import click
import matplotlib
import numpy as np
import pytest
from support import acquisitions, products, scenes, views
from support.scenes import ROOT

import tiledfusion as tf
from tiledfusion import cli

COMMANDS = {"": cli.commands, **cli.commands.commands}


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    pan, ms = scenes.counts(256)
    scenes.save_pair(folder, pan, ms)
    for name, band in zip(("red", "green", "blue"), ms, strict=False):
        scenes.save(folder / f"{name}.tif", band[None], 4)
    scenes.save(folder / "truth.tif", np.rint(scenes.ground(256)).astype("uint16"))
    acquisitions.dimap(folder / "order")
    shutil.make_archive(folder / "order", "zip", folder / "order")
    shutil.copytree(folder / "order", folder / "orders" / "cairo")
    for part, time in (("P001", "100001"), ("P002", "100101")):
        products.maxar(folder / "stereo_order", *scenes.counts(), part, (time, time))
    views.save_dem(folder / "dem.tif", views.hills(60, 3, relief=8), 10)
    for name, left in (("west", 0), ("middle", 30), ("east", 60)):
        strip = scenes.ground()[:, :, left : left + 68].astype("uint16")
        scenes.save(folder / f"{name}.tif", strip, corner=(0, left))
    return folder


@pytest.fixture
def folder(example_files, tmp_path, monkeypatch):
    """The current folder, with the files that the examples speak of."""
    shutil.copytree(example_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_reference_is_current():
    pages = runpy.run_path(str(ROOT / "tools" / "make_reference.py"))["pages"]()
    assert len(pages) == 2
    for path, text in pages.items():
        assert path.read_text("utf-8") == text, "Run python tools/make_reference.py"


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_every_option_once_and_ends_with_examples(name, command):
    text = command(*name.split(), "--help").out
    listed = re.findall(r"^  (?:-\w, )?(--[\w-]+)(?: |$)", text.partition(":\n")[2], re.M)
    options = [option for option in COMMANDS[name].params if isinstance(option, click.Option)]
    assert sorted(listed) == sorted(["--help", *(max(o.opts, key=len) for o in options)])
    assert all(option.help for option in options)
    examples = re.findall(r"^  tiledfusion .*", text.partition("\nExamples:\n")[2], re.M)
    assert 2 <= len(examples) <= 3 and text.endswith(f"{examples[-1]}\n")


@pytest.mark.parametrize("name", ["fuse", "batch", "convert", "mosaic", "info"])
def test_the_short_help_lists_the_common_options_and_leads_to_the_rest(name, command):
    text = command(name, "-h").out
    assert 5 <= len(re.findall(r"^  -", text, re.M)) <= 10
    assert f"`tiledfusion {name} --help` lists all" in text


@pytest.mark.parametrize("name", ["fuse", "batch", "info"])
def test_long_lists_of_options_are_all_under_headings(name):
    sections = COMMANDS[name].sections(click.Context(COMMANDS[name]))
    left = {max(option.opts, key=len) for option in sections["Other options"]}
    assert left <= {"--help", "--quiet", "--verbose", "--json", "--config"}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_of_help_run(name, folder, command, monkeypatch):
    if name == "assess":
        command("fuse", "pan.tif", "ms.tif", "-o", "fused.tif", "--method", "brovey")
    if name == "demo":  # it is slow, and has a test of its own
        monkeypatch.setattr("tiledfusion.jobs.demo.run_demo", lambda path, _: path.mkdir())
    for line in re.findall(r"^  tiledfusion (.*)", command(*name.split(), "--help").out, re.M):
        command(*shlex.split(line))
        for output in re.findall(r" (?:-o|--save-calibration) (\S+)", line):
            assert (folder / output).exists() != ("--dry-run" in line)


@pytest.mark.parametrize("name", [name for name in tf.__all__ if name.islower()])
def test_a_function_explains_each_parameter_and_has_an_example(name):
    function = getattr(tf, name)
    text = inspect.getdoc(function)
    section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    explained = re.findall(r"\w+", " ".join(re.findall(r"^\S.*", section, re.M)))
    assert sorted(explained) == sorted(inspect.signature(function).parameters)
    assert ">>>" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in tf.__all__ if ">>>" in getattr(tf, n).__doc__])
def test_the_examples_of_a_docstring_run(name, folder):
    matplotlib.use("agg")
    source = doctest.script_from_examples(getattr(tf, name).__doc__)
    with warnings.catch_warnings():  # one example sets a filter
        exec(source, {"tf": tf})
    for output in re.findall(r'(?:output=|write\(\w+, |save\()"(.+?)"', source):
        assert (folder / output).exists()


def words_of(node, module):
    """The text in an expression, and in what the module assigns to its names. … is a value."""
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else ""
    if isinstance(node, ast.FormattedValue):
        return f"…{words_of(node.value, module)}…"
    if isinstance(node, ast.Name | ast.Attribute):
        name = ast.unparse(node).removeprefix("self.")
        return "".join(
            words_of(statement.value, ast.Module([], []))
            for statement in ast.walk(module)
            if isinstance(statement, ast.Assign) and ast.unparse(statement.targets[0]) == name
        )
    return "".join(words_of(child, module) for child in ast.iter_child_nodes(node))


def notices_in_source():
    """The text of each notice, by its place. A call that only passes one on has no words."""
    notices = {}
    for path in (ROOT / "tiledfusion").rglob("*.py"):
        module = ast.parse(path.read_text("utf-8"))
        for call in (node for node in ast.walk(module) if isinstance(node, ast.Call)):
            if ast.unparse(call.func) in ("notify", "warnings.warn"):
                notices[f"{path.relative_to(ROOT)}:{call.lineno}"] = words_of(call.args[0], module)
    return {place: text for place, text in notices.items() if re.search(r"\w", text)}


def test_the_list_has_every_notice_and_no_other():
    page = (ROOT / "docs" / "reference" / "notices.md").read_text("utf-8")
    quoted = re.findall(r"^\| `(.+?)` \|", page, re.M)
    notices = notices_in_source()
    assert len(notices) > 50
    matches = [
        (quote, place)
        for quote in quoted
        for place, text in notices.items()
        if re.search(".*".join(re.escape(part.strip()) for part in quote.split("…")), text)
    ]
    assert not notices.keys() - {place for _, place in matches}, "Add these to notices.md"
    assert not set(quoted) - {quote for quote, _ in matches}, "No notice says these"


def test_the_guides_stay_short():
    guides = (ROOT / "docs" / "guides").glob("*.md")
    words = sum(len(guide.read_text("utf-8").split()) for guide in guides)
    assert 0 < words < 12_000, "Cut, or move rules for rare inputs to docs/reference/"


def test_the_contributors_page_names_files_that_exist():
    page = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    names = re.findall(r"(?:docs|tests|tiledfusion|tools|\.ci)/[\w/.-]*", page)
    assert names and all((ROOT / name).exists() for name in names)

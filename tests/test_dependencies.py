"""pyproject.toml declares every library that is imported, even if another library brings it."""

import ast
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from support.scenes import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
DISTRIBUTIONS = {"odc": "odc-stac", "azure": "azure-storage-blob"}  # where the names differ


def declared(requirements):
    names = set()
    for requirement in map(Requirement, requirements):
        names.add(requirement.name)
        if requirement.name == PROJECT["name"]:
            for extra in requirement.extras:
                names |= declared(PROJECT["optional-dependencies"][extra])
    return names


def imported(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.partition(".")[0]


def is_ours(module, file):
    """Whether it lies beside the importing file, or in a folder that is on the tests' path."""
    return any(
        (folder / f"{module}.py").exists() or any((folder / module).glob("*.py"))
        for folder in (file.parent, ROOT, ROOT / "tests")
    )


@pytest.mark.parametrize(
    ("folder", "extra"),
    [
        ("tiledfusion", "cloud,vector"),
        ("examples", "examples"),
        ("tests", "test"),
        ("benchmarks", "test"),
        ("tools", "test"),
    ],
)
def test_what_is_imported_is_declared(folder, extra):
    known = declared([*PROJECT["dependencies"], f"tiledfusion[{extra}]"])
    libraries = {
        DISTRIBUTIONS.get(module, module.replace("_", "-").lower()): file
        for file in (ROOT / folder).rglob("*.py")
        for module in set(imported(file)) - sys.stdlib_module_names
        if not is_ours(module, file)
    }
    assert "numpy" in libraries
    assert {name: file for name, file in libraries.items() if name not in known} == {}

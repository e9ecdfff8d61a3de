"""pyproject.toml, constraints.txt, the Makefile and the README agree, on every Python and system."""

import ast
import itertools
import re
import sys
import tomllib
from importlib.metadata import distributions, packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[1]


def text_of(name):
    return (ROOT / name).read_text("utf-8")


PROJECT = tomllib.loads(text_of("pyproject.toml"))["project"]
LISTED = itertools.chain(PROJECT["dependencies"], *PROJECT["optional-dependencies"].values())
RANGES = [x for x in map(Requirement, LISTED) if x.name != PROJECT["name"]]
PINS = [Requirement(line) for line in text_of("constraints.txt").splitlines() if not line.startswith("#")]
MINORS = [minor for minor in range(100) if f"3.{minor}" in SpecifierSet(PROJECT["requires-python"])]
SYSTEMS = {"linux": "Linux", "darwin": "Darwin", "win32": "Windows"}


def pinned(python, system):
    machine = {"python_full_version": python, "python_version": python.rpartition(".")[0]}
    machine |= {"sys_platform": system, "platform_system": SYSTEMS[system]}
    pins = [pin for pin in PINS if not pin.marker or pin.marker.evaluate(machine)]
    versions = {canonicalize_name(pin.name): Version(str(pin.specifier).removeprefix("==")) for pin in pins}
    assert len(versions) == len(pins), "a package is pinned twice"
    return versions


@pytest.mark.parametrize("system", SYSTEMS)
def test_every_range_has_a_lower_end_and_holds_its_pin(system):
    assert all(any(end.operator == ">=" for end in x.specifier) for x in RANGES)
    for minor, patch in itertools.product(MINORS, (0, 99)):
        versions = pinned(f"3.{minor}.{patch}", system)
        assert not [x for x in RANGES if versions[canonicalize_name(x.name)] not in x.specifier]


def test_the_installed_pins_admit_every_python_that_they_are_pinned_for():
    installed = [x.metadata for x in distributions()]
    needs = {(canonicalize_name(x["Name"]), x["Version"]): x.get("Requires-Python", "") for x in installed}
    for python in (f"3.{minor}.{patch}" for minor in MINORS for patch in (0, 99)):
        pins = [(name, str(version)) for name, version in pinned(python, "linux").items()]
        assert not [pin for pin in pins if python not in SpecifierSet(needs.get(pin, ""))], python


def test_the_package_declares_what_it_imports():
    imported = set()
    for path in (ROOT / "lightning_mfg").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [x.name for x in node.names]
                imported |= {name.partition(".")[0] for name in names}
    owners, declared = packages_distributions(), {canonicalize_name(x.name) for x in RANGES}
    foreign = imported - {*sys.stdlib_module_names, "lightning_mfg"}
    assert "torch" in foreign
    assert not [name for name in foreign if declared.isdisjoint(map(canonicalize_name, owners[name]))]


def test_the_makefile_and_the_manual_name_the_pythons_that_are_admitted():
    first, last = MINORS[0], MINORS[-1]
    assert f"(3, {first}) <= sys.version_info < (3, {last + 1})" in text_of("Makefile")
    for name in ("Makefile", "README.md", "docs/index.md"):
        assert f"Python 3.{first} to 3.{last}" in text_of(name), name


@pytest.mark.parametrize("python", [".venv/bin/python", r".\.venv\Scripts\python"])
def test_the_readme_gives_makes_steps_for_each_system(python):
    (config,) = re.findall(r"CONFIG \?= (.*)", text_of("Makefile"))
    assert re.findall(rf"^{re.escape(python)} -m (.*)", text_of("README.md"), re.MULTILINE) == [
        'pip install -c constraints.txt -e ".[dev]"',
        f"lightning_mfg fit --config {config}",
        "pytest -n 2",
    ]

"""The documentation site: its reference is complete, its formulas are checked, and it needs no network."""

import ast
import inspect
import logging
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import lightning_mfg as mfg
from lightning_mfg.evaluation.verdict import CHECKS

ROOT = Path(__file__).parents[1]
ENTRIES = re.findall(r"^::: (\S+)", (ROOT / "docs" / "reference.md").read_text("utf-8"), re.MULTILINE)
FORMULAS = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "hooks" / "formulas.py")))
PAGE = SimpleNamespace(file=SimpleNamespace(src_uri="page.md"))


def test_the_reference_has_every_public_name():
    assert {f"lightning_mfg.{name}" for name in mfg.__all__} <= set(ENTRIES)


def test_the_reference_has_every_type_of_ours_that_a_public_function_returns():
    ours = {
        node.name
        for path in (ROOT / "lightning_mfg").rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    }
    functions = [getattr(mfg, name) for name in mfg.__all__ if name.islower()]
    for owner in (mfg.Solution, mfg.Game, mfg.Population):
        functions += [x for name, x in inspect.getmembers(owner, inspect.isfunction) if name[0] != "_"]
    returned = {x for f in functions for x in re.findall(r"\w+", str(f.__annotations__.get("return")))} & ours
    assert {"Paths", "Sweep", "Estimate", "ChainReference"} <= returned
    assert returned <= {entry.rpartition(".")[2] for entry in ENTRIES}


def test_the_mathematics_defines_every_error_of_the_metrics():
    errors = (ROOT / "docs" / "mathematics.md").read_text("utf-8").partition("\n## The errors\n")[2]
    scorers = "".join(x.read_text("utf-8") for x in (ROOT / "lightning_mfg/evaluation").rglob("scores.py"))
    keys = set(re.findall(r'"(\w+)":', scorers)) - {"value", "control", "mean"}
    assert {"re1", "rc_paper", "mean_error"} <= keys
    assert not [key for key in keys | {x.key for x in CHECKS} if f"`{key}`" not in errors]


def test_a_formula_becomes_mathml(caplog):
    page = FORMULAS.on_page_content(r'<span class="arithmatex">\(a &lt; \frac{1}{\mu}\)</span>', PAGE)
    assert "<mo>&lt;</mo><mfrac>" in page and "μ" in page and "\\" not in re.sub("<.*?>", "", page)
    assert not caplog.records


@pytest.mark.parametrize(
    "latex",
    [r"\nosuch x", r"\frac{1}", r"\frac{1}{2", "x^", "a & b", r"\left( x", r"\begin{odd} x \end{odd}"],
)
def test_a_formula_that_cannot_be_converted_is_a_warning(latex, caplog):
    FORMULAS.on_page_content(rf'<div class="arithmatex">\[{latex}\]</div>', PAGE)
    assert [x.levelno for x in caplog.records] == [logging.WARNING] and "page.md" in caplog.text


def test_a_dollar_that_opens_no_formula_is_a_warning_except_in_code(caplog):
    FORMULAS.on_page_content("<p><code>$HOME</code></p>", PAGE)
    assert not caplog.records
    FORMULAS.on_page_content("<p>$ x$</p>", PAGE)
    assert "opens no formula" in caplog.text


@pytest.mark.thorough
def test_the_built_site_loads_only_its_own_files(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    subprocess.run(command, cwd=ROOT, check=True)
    pages = [path for path in tmp_path.rglob("*.html") if path.name != "404.html"]
    assert "<math" in (tmp_path / "mathematics.html").read_text("utf-8")
    assert "_SEED" not in (tmp_path / "reference.html").read_text("utf-8")
    loaded = r'<(?:script|img|link|iframe)\b[^>]*?\b(?:src|href)="([^"]*)"'
    for path in pages:
        for address in re.findall(loaded, path.read_text("utf-8")):
            assert (path.parent / address).is_file(), (path.name, address)
    for path in tmp_path.rglob("*.css"):
        assert not re.search(r"""(url\(|@import )["']?(https?:)?//""", path.read_text("utf-8")), path.name

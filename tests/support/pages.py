"""Running the Python blocks of a page of the docs."""

import re
import sys
from pathlib import Path
from types import ModuleType

import lightning_mfg as mfg
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.placed import PlacedGame

DOCS = Path(__file__).parents[2] / "docs"


def text_of(name):
    return (DOCS / name).read_text(encoding="utf-8")


def blocks(name, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", text_of(name), re.DOTALL)


def run_page(name, folder, monkeypatch):
    """The blocks run in order, in `folder`, as one module, which is returned."""
    monkeypatch.chdir(folder)
    page = ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", page)
    for code in blocks(name):
        exec(code, vars(page))
    return page


def require_contract(game: mfg.Game):
    """For a game that a page states and does not solve."""
    check_game(PlacedGame(game))

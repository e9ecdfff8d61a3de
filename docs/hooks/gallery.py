"""An MkDocs hook that makes a page of each script in docs/gallery/. It runs none of them.

A script's docstring is the page's prose: a title, an introduction, a paragraph that begins with "Figure:",
and sections. The game's arguments and source are read from the package, and the result from results.json.
"""

import ast
import html
import json
import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
GALLERY, GAMES = ROOT / "docs" / "gallery", ROOT / "lightning_mfg" / "games"
ESTIMATES = ("control_error_estimate", "value_error_estimate", "crowd_error_estimate")
ENTRY = re.compile(r"^- \[(?P<title>[^\]]+)\]\((?P<name>\w+)\.py\): (?P<text>.+(?:\n  .+)*)\n?", re.MULTILINE)


def on_files(files, config):
    results, classes = json.loads((GALLERY / "results.json").read_text("utf-8")), game_classes()
    for script in sorted(GALLERY.glob("*.py")):
        if script.stem == "run":
            continue
        if script.stem not in results:
            raise PluginError(f"{script.name} has no recorded result: run make gallery ARGS={script.stem}.")
        content = page(script, results[script.stem], classes)
        files.append(File.generated(config, f"gallery/{script.stem}.md", content=content))
    return files


def on_page_markdown(markdown, page, **_):
    return with_cards(markdown) if page.file.src_uri == "gallery/index.md" else markdown


def with_cards(index):
    """The index links to the scripts, to be of use in the repository. In the site they become cards."""

    def card(entry):
        title, name, text = entry["title"], entry["name"], " ".join(entry["text"].split())
        return f"-   [![{title}](images/{name}.png)]({name}.md)\n\n    **[{title}]({name}.md)**: {text}\n\n"

    def cards(entries):
        return f'<div class="grid cards" markdown>\n\n{ENTRY.sub(card, entries[0])}</div>\n'

    return re.sub(f"(?:{ENTRY.pattern})+", cards, index, flags=re.MULTILINE)


def page(script, result, classes):
    source, name = script.read_text("utf-8"), script.stem
    tree = ast.parse(source)
    opening, *sections = re.split(r"\n+(?=## )", ast.get_docstring(tree))
    title, *introduction, caption = opening.split("\n\n")
    model, answer, *remarks = sections
    caption = " ".join(caption.removeprefix("Figure: ").split())
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    family = lineage(title.split(":")[0], classes)
    parts = [
        f"# {title}",
        *introduction,
        f"![{html.escape(title)}](images/{name}.png)",
        caption,
        model,
        arguments(family, classes),
        answer,
        "## The result",
        *outcome(result),
        *remarks,
        "## The script",
        f"[Download {script.name}]({script.name}), and run it with Python.",
        f"```python\n{code}\n```",
        "## The game's code",
        *(f'```python title="lightning_mfg/games/{file}"\n{text}\n```' for _, file, text in family),
    ]
    return "\n\n".join(parts) + "\n"


def outcome(result):
    runs = result["runs"]
    yield "The script prints these [errors](index.md#how-to-read-a-page):"
    yield f"```text\n{result['output']}\n```"
    yield "The solver's own [verdict](../convergence.md) uses no independent answer:"
    rows = [
        (
            label,
            "converged" if run["converged"] else "**not converged**",
            *(
                "not finite" if run[key] is None else f"{float(f'{100 * run[key]:.2g}'):g}%"
                for key in ESTIMATES
            ),
            f"{run['iterations']:,}",
        )
        for label, run in runs.items()
    ]
    heads = ("run", "verdict", "estimated error of the control", "of the value", "of the crowd", "iterations")
    yield table(heads, rows)
    yield (
        f"{'Solving' if len(runs) == 1 else f'The {len(runs)} runs together'} took "
        f"**{result['processor_seconds']:.0f} seconds** of processor time on one thread "
        f"({result['processor']}, torch {result['torch']}, seed {result['seed']}). "
        f"To measure it again, run `{result['command']}`."
    )


def game_classes():
    """For each class among the games: its syntax tree, its file and its source."""
    classes = {}
    for path in GAMES.glob("*.py"):
        source = path.read_text("utf-8")
        for node in ast.parse(source).body:
            if isinstance(node, ast.ClassDef):
                classes[node.name] = node, path.name, ast.get_source_segment(source, node)
    return classes


def lineage(name, classes):
    """A game, and then the games that it extends."""
    if name not in classes:
        return []
    return [classes[name], *lineage(ast.unparse(classes[name][0].bases[0]), classes)]


def arguments(family, classes):
    """A table of the defaults in `__init__`, and of the meanings under "Args:" in the docstring."""
    defaults = {}
    for node, _, _ in reversed(family):
        for method in node.body:
            if isinstance(method, ast.FunctionDef) and method.name == "__init__":
                given = zip(method.args.args[1:], method.args.defaults, strict=True)
                own = {argument.arg: ast.unparse(default) for argument, default in given}
                defaults = (defaults if method.args.kwarg else {}) | own
    game = family[0][0]
    known = meanings(game, classes)
    if missing := [name for name in defaults if name not in known]:
        raise PluginError(f"The docstring of {game.name} does not describe {missing[0]}: add it under Args.")
    rows = [(f"`{name}`", f"`{default}`", known[name]) for name, default in defaults.items()]
    return table(("argument", "default", "meaning"), rows)


def meanings(game, classes):
    """A game whose `**constants` are those of another takes its words, which have the symbols."""
    listed = ast.get_docstring(game).partition("Args:\n")[2]
    if other := re.search(r"\*\*\w+: .*`(\w+)`", listed):
        return meanings(classes[other[1]][0], classes)
    entries = re.findall(r"^    (\w+): (.+(?:\n {8}.+)*)", listed, re.MULTILINE)
    # A subscript that Unicode lacks is written as in c_F.
    return {name: re.sub(r"\b(\w)_(\w)\b", r"\1<sub>\2</sub>", " ".join(x.split())) for name, x in entries}


def table(heads, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [heads, ["---"] * len(heads), *rows])

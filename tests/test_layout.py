"""Imports point up the layout, and the solver knows no game by name."""

import ast
import graphlib
import re
from pathlib import Path

import lightning_mfg
from lightning_mfg.games import BUILT_IN

ROOT = Path(lightning_mfg.__file__).parent
LAYERS = ["problem", "games", "method", "evaluation", "report", "solution", "training", "runs", "api"]
LAYERS += ["benchmark", "cli"]
ROOMS = [
    "constants",
    "course",
    "settings",
    "clock",
    "streams",
    "interlude",
    "ranks",
    "replay",
    "crowd",
    "networks",
    "survey",
]  # Of `method/`. Its other files come after these.
FILES = {path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def imports(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Imports are absolute, so that this test can follow them."
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_file_is_in_the_layout():
    assert {layer_of(path) for path in FILES} <= {*LAYERS, "__init__", "__main__"}


def test_imports_point_up_the_layout():
    wrong = []
    for path, tree in FILES.items():
        if (layer := layer_of(path)) not in LAYERS:
            continue
        allowed = {"problem", layer} if layer == "method" else set(LAYERS[: LAYERS.index(layer) + 1])
        for package, *inside in imports(ast.walk(tree)):
            if package == "lightning_mfg" and not (inside and inside[0] in {*allowed, "__version__"}):
                wrong.append((str(path), inside))
    assert not wrong


def ours(tree):
    """The files that a file imports, wherever in it and for whatever reason."""
    for package, *inside in imports(ast.walk(tree)):
        candidates = (Path(*parts) for parts in (inside, inside[:-1]) if parts and package == "lightning_mfg")
        named = [
            x for part in candidates for x in (part.with_suffix(".py"), part / "__init__.py") if x in FILES
        ]
        yield from named[:1]


def test_no_files_import_each_other_in_a_circle():
    graph = {path: set(ours(tree)) for path, tree in FILES.items()}
    assert Path("method/steps.py") in graph[Path("training/module.py")]
    graphlib.TopologicalSorter(graph).prepare()


def test_imports_point_up_the_rooms_of_method():
    def place(path):
        room = path.parts[1].removesuffix(".py")
        return ROOMS.index(room) if room in ROOMS else len(ROOMS)

    method = [path for path in FILES if layer_of(path) == "method"]
    assert not [(a, b) for a in method for b in ours(FILES[a]) if b in method and place(b) > place(a)]


def test_training_knows_no_flag_config_key_or_run_folder():
    known = re.compile(
        r"--\w|\b(model|data|trainer)\.[a-z_]+ is |\bversion_|metrics\.json|config\.yaml|last\.ckpt"
    )
    training = [path for path in FILES if layer_of(path) == "training"]
    assert not [(path, word) for path in training for word in words(FILES[path]) if known.search(word)]


def test_lightnings_private_names_stand_in_one_file():
    def private(name):
        return name.startswith("_") and not name.startswith("__")

    found = set()
    for path, tree in FILES.items():
        if any(name[0] == "lightning" and any(map(private, name)) for name in imports(ast.walk(tree))):
            found.add(path)
        for node in ast.walk(tree):
            lightnings = r"\b(trainer|strategy|logger|callback|parser|plugin|pl_module)\b"
            if (
                isinstance(node, ast.Attribute)
                and private(node.attr)
                and re.search(lightnings, ast.unparse(node.value))
            ):
                found.add(path)
    assert found == {Path("training/private.py")}


def test_the_package_imports_no_other_solver_and_none_of_the_races():
    imported = {name[0] for tree in FILES.values() for name in imports(ast.walk(tree))}
    assert "torch" in imported and not imported & {"benchmarks", "mfglib", "mean_field_tools"}


def test_the_tests_mirror_the_folders():
    tests = Path(__file__).parent
    folders = {path.parent.name for path in tests.glob("*/test_*.py")}
    assert folders == {path.parts[0] for path in FILES if len(path.parts) > 1}


def test_nothing_above_training_imports_lightning():
    above = [path for path in FILES if layer_of(path) in LAYERS[: LAYERS.index("training")]]
    lightning = {"lightning", "pytorch_lightning", "lightning_fabric"}
    assert not [path for path in above if lightning & {name[0] for name in imports(ast.walk(FILES[path]))}]


def words(tree):
    """The names, attributes and whole strings in a file's code."""
    fields = ("id", "attr", "name", "value")
    return {x for node in ast.walk(tree) for field in fields if isinstance(x := getattr(node, field, 0), str)}


def test_only_the_games_and_the_benchmark_know_a_game_by_name():
    knowing = {layer_of(path) for path, tree in FILES.items() if words(tree) & set(BUILT_IN)}
    assert knowing <= {"games", "benchmark", "__init__"}


def test_method_never_mentions_the_exact_solution():
    assert not [
        path for path, tree in FILES.items() if layer_of(path) == "method" and "reference" in words(tree)
    ]

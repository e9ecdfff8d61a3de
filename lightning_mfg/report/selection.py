"""Which scene and which figures a game gets: an extended game has its own, and so has common noise."""

from collections.abc import Sequence
from pathlib import Path

from lightning_mfg.problem.game import Reference
from lightning_mfg.report.catalogue import ENTRIES, Entry
from lightning_mfg.report.extended.catalogue import EXTENDED_ENTRIES
from lightning_mfg.report.extended.scene import ExtendedScene
from lightning_mfg.report.scenarios.catalogue import SCENARIO_ENTRIES
from lightning_mfg.report.scenarios.scene import ScenarioScene
from lightning_mfg.report.scene import Scene
from lightning_mfg.report.subject import Subject


def scene_of(
    solutions: Sequence[Subject], reference: Reference | None = None, folder: Path | None = None
) -> Scene:
    settings = solutions[0]._equilibrium.settings
    kind = ScenarioScene if settings.common else ExtendedScene if settings.extended else Scene
    return kind(solutions, reference, folder)


def entries_of(scene: Scene) -> Sequence[Entry]:
    if isinstance(scene, ScenarioScene):
        return SCENARIO_ENTRIES
    return EXTENDED_ENTRIES if isinstance(scene, ExtendedScene) else ENTRIES


def overview_of(scene: Scene) -> list[Entry]:
    """The four figures that say most. A steady game with no record of its training may have only three."""
    training = [
        name for key, name in (("re1", "errors"), ("cost", "cost")) if f"val/{key}" in scene.histories[0]
    ]
    if isinstance(scene, ScenarioScene):
        names = ["mean", "scenarios", "controls", *training, "shares", "control_mean", "value"]
    elif isinstance(scene, ExtendedScene):
        names = ["density", "snapshots", "shares" * (not scene.shown), "value", "controls", *training]
        names += ["mass", "paths", "value_plane", "shares"]
    else:
        names = ["paths" if scene.dim == 1 else "snapshots", "value", "controls", *training, "mean"]
    entries = {entry.name: entry for entry in entries_of(scene)}
    return [entries[name] for name in dict.fromkeys(names) if name and not entries[name].lacks(scene)][:4]

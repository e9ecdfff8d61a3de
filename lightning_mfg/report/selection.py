"""Which scene and which figures a game gets: an extended game has its own, and so has common noise."""

from collections.abc import Sequence
from pathlib import Path

from lightning_mfg.problem.game import Reference
from lightning_mfg.report.catalogue import ENTRIES, Entry
from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.extended.catalogue import EXTENDED_ENTRIES
from lightning_mfg.report.plain_scene import PlainScene
from lightning_mfg.report.scenarios.catalogue import SCENARIO_ENTRIES
from lightning_mfg.report.scenarios.scene import ScenarioScene
from lightning_mfg.report.subject import Subject

KINDS = {
    "a game with a horizon and no domain, jumps, density, common noise or planner": ENTRIES,
    "an extended game or a planner": EXTENDED_ENTRIES,
    "a game with common noise": SCENARIO_ENTRIES,
}


def scene_of(
    solutions: Sequence[Subject], reference: Reference | None = None, folder: Path | None = None
) -> CrowdScene:
    settings = solutions[0]._equilibrium.settings
    kind = ScenarioScene if settings.common else CrowdScene if settings.extended else PlainScene
    return kind(solutions, reference, folder)


def entries_of(scene: CrowdScene) -> Sequence[Entry]:
    if isinstance(scene, ScenarioScene):
        return SCENARIO_ENTRIES
    return ENTRIES if isinstance(scene, PlainScene) else EXTENDED_ENTRIES

"""The list of an extended game's figures, and the captions that say which view each takes."""

from collections.abc import Callable
from dataclasses import dataclass

from lightning_mfg.report.animation import Film
from lightning_mfg.report.catalogue import CROWD, ENTRIES, FIELDS, TRAINING, Entry
from lightning_mfg.report.extended import densities, fields, means, motion, states
from lightning_mfg.report.extended.scene import ExtendedScene
from lightning_mfg.report.scene import Scene

_TIME, _NO_TIME, _MOVES = "a horizon", "no horizon", "a continuous component"
_LINE, _PLANE = "a continuous component that is no circle", "two to ten continuous components"
_KINDS, _EXIT, _TOTAL = "a discrete component", "an absorbing wall", "a horizon, a discount or an exit"
_HAS: dict[str, Callable[[ExtendedScene], object]] = {
    _TIME: lambda scene: not scene.options.stationary,
    _NO_TIME: lambda scene: scene.options.stationary,
    _MOVES: lambda scene: scene.continuous,
    _LINE: lambda scene: not scene.periods[scene.shown].all(),
    _PLANE: lambda scene: len(scene.continuous) <= 10 and len(scene.shown) == 2,
    _KINDS: lambda scene: scene.discrete,
    _EXIT: lambda scene: scene.options.absorbs,
    _TOTAL: lambda scene: not scene.options.ergodic,
}


@dataclass(frozen=True)
class ExtendedEntry(Entry):
    """Its scene is an `ExtendedScene`, whose game must have all that it `needs`."""

    needs: tuple[str, ...] = ()

    def lacks(self, scene: Scene) -> str | None:
        assert isinstance(scene, ExtendedScene)
        lack = next((need for need in self.needs if not _HAS[need](scene)), None)
        return lack or (super().lacks(scene) if self.section == TRAINING else None)

    def instead(self, scene: Scene) -> str:
        others = [
            entry.name for entry in EXTENDED_ENTRIES if entry.section != TRAINING and not entry.lacks(scene)
        ]
        return f"one of {', '.join(others)}"

    def film(self, scene: Scene) -> Film:
        return Film(scene, motion.stage)

    def describe(self, scene: Scene) -> str:
        assert isinstance(scene, ExtendedScene)
        notes = {CROWD: _crowd_notes, FIELDS: _field_notes}.get(self.section)
        caption = self.caption.replace(" at time 0", "") if scene.options.stationary else self.caption
        return " ".join([caption, *(notes(self.name, scene) if notes else ())])


def _crowd_notes(name: str, scene: ExtendedScene) -> list[str]:
    notes = []
    if name == "shares" and len(scene.discrete) > states.MOST_PANELS:
        notes.append(f"Shown: the first {states.MOST_PANELS} of {len(scene.discrete)} discrete components.")
    if name in ("shares", "mean") and scene.drains:
        notes.append("It is of those who have not left.")
    if name == "shares" and not scene.options.stationary and not states.shares_change(scene):
        notes.append("It is the same at all times.")
    if name in ("snapshots", "animation") and scene.drains:
        notes.append("It shrinks as agents leave.")
    if name in ("shares", "mass"):
        return notes
    if len(scene.continuous) > len(scene.shown):
        notes.append(f"Shown: {' and '.join(map(scene.name, scene.shown))} of {scene.dim:,} coordinates.")
    if len(scene.groups) < len(scene.combinations):
        notes.append(f"All {len(scene.combinations):,} kinds of agent are drawn as one.")
    elif name in ("density", "snapshots") and len(scene.groups) > 1:
        notes.append(
            "The area under a curve is its kind's share."
            if len(scene.shown) == 1
            else "Contours are at 10%, 40% and 70% of each kind's peak."
        )
    if name == "mean" and scene.periods[scene.shown].any():
        notes.append("A circle has no mean, and is left out.")
    if name == "density" and scene.options.absorbs:
        notes.append("Newcomers replace those who leave.")
    return notes


def _field_notes(name: str, scene: ExtendedScene) -> list[str]:
    notes, drawn, count = [], fields.control_columns(scene), scene.game.control_dim
    if name != "controls" and scene.planner:
        notes.append("It includes what the agent adds to the costs of the others.")
    if name != "controls" and scene.options.ergodic:
        notes.append("It is relative to its mean over the crowd.")
    if name == "controls" and len(drawn) < count:
        notes.append(f"Shown: {', '.join(map(scene.control_name, drawn))}, of {count:,} components.")
    if name == "value_plane" and (arrows := fields.arrow_columns(scene)):
        notes.append(f"The arrows are the control ({', '.join(map(scene.control_name, arrows))}).")
    if not scene.shown and scene.dim > 1:
        notes.append("Combinations of the discrete values are numbered with the last varying fastest.")
    if name != "value_plane" and scene.shown:
        notes.append("The rug marks where the crowd is.")
    if len(scene.continuous) > 1 + (name == "value_plane"):
        notes.append("The other continuous coordinates follow those drawn, through the middle of the crowd.")
    if scene.shown and len(scene.kinds) < len(scene.combinations):
        notes.append(f"Shown: {len(scene.kinds)} of {len(scene.combinations):,} kinds of agent.")
    return notes


# fmt: off
EXTENDED_ENTRIES = (
    ExtendedEntry("animation", CROWD, "In motion", "The crowd from time 0 to T, under the learnt control.",
                  None, needs=(_TIME, _MOVES)),
    ExtendedEntry("density", CROWD, "Steady density", "Where the crowd is in the long run.",
                  densities.density, needs=(_NO_TIME, _MOVES)),
    ExtendedEntry("snapshots", CROWD, "Snapshots", "The crowd's density at six evenly spaced times.",
                  densities.density, needs=(_TIME, _MOVES)),
    ExtendedEntry("paths", CROWD, "Paths", "Simulated agents.", motion.paths, needs=(_TIME, _MOVES)),
    ExtendedEntry("mean", CROWD, "Mean path", "The crowd's mean state against time.",
                  means.mean, True, (_TIME, _LINE)),
    ExtendedEntry("shares", CROWD, "Shares", "The crowd's split among the discrete values.",
                  states.shares, True, (_KINDS,)),
    ExtendedEntry("mass", CROWD, "Remaining mass", "The share of the agents that has not left.",
                  states.mass, True, (_TIME, _EXIT)),
    ExtendedEntry("value", FIELDS, "Value", "The cost to go from each state.", fields.value, True),
    ExtendedEntry("controls", FIELDS, "Control", "What an agent does in each state.", fields.controls, True),
    ExtendedEntry("value_plane", FIELDS, "Value in the plane", "The cost to go.",
                  fields.value_plane, needs=(_PLANE,)),
    *(ExtendedEntry(**vars(entry), needs=(_TOTAL,) * (entry.name == "rc"))
      for entry in ENTRIES if entry.section == TRAINING),
)
# fmt: on

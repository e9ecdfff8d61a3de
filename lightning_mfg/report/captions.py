"""The sentences that say which view of a game a figure takes. Each function gets the figure's name."""

from collections.abc import Iterable

from lightning_mfg.report import planes
from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.plain_scene import PlainScene


def of_crowd(name: str, scene: CrowdScene) -> list[str]:
    notes, in_plane = [shown(scene, scene.shown)], len(scene.shown) == 2
    if name == "crowd":
        notes.append(
            "Each contour holds the densest half of the crowd at its time, or more of a flat one."
            if in_plane
            else "The shade is its density."
        )
    if name == "mean" and scene.drains:
        notes.append("It is of those who have not left.")
    if name in ("snapshots", "animation") and scene.drains:
        notes.append("It shrinks as agents leave.")
    if len(scene.groups) < len(scene.combinations):
        notes.append(f"All {len(scene.combinations):,} kinds of agent are drawn as one.")
    elif name in ("density", "snapshots") and len(scene.groups) > 1:
        notes.append(
            "Contours are at 10%, 40% and 70% of each kind's peak."
            if in_plane
            else "The area under a curve is its kind's share."
        )
    if name == "mean" and scene.periods[scene.shown].any():
        notes.append("A circle has no mean, and is left out.")
    if name == "density" and scene.options.absorbs:
        notes.append("Newcomers replace those who leave.")
    return notes


def of_plane(name: str, scene: CrowdScene) -> list[str]:
    notes = [shown(scene, scene.shown), *_of_value(name, scene)]
    if name == "control_field":
        notes.append(
            f"The arrows are the {planes.arrow_name(scene)}, in the units of the axes, times the factor "
            "given. They are faint where few agents go."
        )
    if len(scene.continuous) > 2:
        notes.append("The other continuous components follow these, through the middle of the crowd.")
    return notes


def of_curves(name: str, scene: CrowdScene) -> list[str]:
    notes, count = _of_value(name, scene), scene.game.control_dim
    if name == "controls":
        rest = f", of {count:,} components" * (len(scene.controls) < count)
        notes.append(f"Shown: {_listing(map(scene.control_name, scene.controls))}{rest}.")
    if not scene.shown:
        return notes + ["Combinations of the discrete values are numbered with the last varying fastest."] * (
            scene.dim > 1
        )
    if scene.options.stationary or len(scene.kinds) > 1:
        notes.append("The ticks at the foot mark where the crowd is.")
    else:
        notes.append("Each curve spans the crowd of its time.")
    if len(scene.continuous) > 1:
        notes.append("The other continuous components follow the one drawn, through the middle of the crowd.")
    if len(scene.kinds) < len(scene.combinations):
        notes.append(f"Shown: {len(scene.kinds)} of {len(scene.combinations):,} kinds of agent.")
    return notes


def of_landscape(name: str, scene: PlainScene) -> list[str]:
    line = (
        f"On a line through the crowd's mean, where the other components follow {scene.name(scene.across)}."
    )
    return _of_value(name, scene) + [line] * (scene.dim > 1)


def shown(scene: CrowdScene, indices: list[int]) -> str:
    rest = f" of {scene.dim:,} components" * (len(scene.continuous) > len(indices))
    return f"Shown: {_listing(map(scene.name, indices))}{rest}."


def _of_value(name: str, scene: CrowdScene) -> list[str]:
    if name not in ("value", "value_plane"):
        return []
    notes = ["It includes what the agent adds to the costs of the others."] * scene.planner
    return notes + ["It is relative to its mean over the crowd."] * scene.options.ergodic


def _listing(names: Iterable[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last

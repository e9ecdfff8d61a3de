"""The list of figures: what each is called, what it shows, and which games have it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from lightning_mfg.problem.errors import InputError
from lightning_mfg.report import captions, curves, densities, landscapes, means, motion, planes, progress
from lightning_mfg.report.animation import Film
from lightning_mfg.report.components import MOST_COMPONENTS
from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.plain_scene import MANY_DIMENSIONS
from lightning_mfg.report.sheet import Sheet
from lightning_mfg.report.style import Picture, styled

CROWD, FIELDS, TRAINING = "The crowd", "Value and control", "Training"


class Need(NamedTuple):
    """What a game must have for a figure, in words and as a test of its scene."""

    words: str
    met: Callable[[Any], object]


TIME = Need("a horizon", lambda scene: not scene.options.stationary)
NO_TIME = Need("no horizon", lambda scene: scene.options.stationary)
MOVES = Need("a continuous component", lambda scene: scene.shown)
ALONG = Need(MOVES.words, lambda scene: scene.shown or not scene.continuous)
EXIT = Need("an absorbing wall", lambda scene: scene.options.absorbs)
_LINE = Need("a continuous component that is no circle", lambda s: not s.periods[s.listed].all())
_PAIR = Need("two continuous components that do not move as one", lambda scene: len(scene.shown) == 2)
_FEW = Need(
    "at most ten continuous components, or two of them in components",
    lambda scene: scene.picked.states or len(scene.continuous) <= MANY_DIMENSIONS,
)
_TRACK = Need("three dimensions or more, and a landmark that moves in a plane", lambda scene: scene.track)
_TOTAL = Need("a horizon, a discount or an exit", lambda scene: not scene.options.ergodic)
_REFERENCE = Need("a reference", lambda scene: scene.reference is not None)
# A run that was scored against a grid keeps its curves when the grid is gone.
_SCORED = Need("a reference", lambda s: _REFERENCE.met(s) or any("val/re1" in x for x in s.histories))


@dataclass(frozen=True)
class Entry:
    """One figure.

    Attributes:
        paint: None for the animation.
        banded: Whether it shows all of several runs.
        most: The number of the state's components that it can draw.
        notes: The sentences that say which view the game called for.
    """

    name: str
    section: str
    title: str
    caption: str
    paint: Callable[[Sheet, Any], None] | None
    banded: bool = False
    needs: tuple[Need, ...] = ()
    most: int = MOST_COMPONENTS
    notes: Callable[[str, Any], list[str]] | None = None

    def lacks(self, scene: CrowdScene) -> str | None:
        """What the figure needs and this game does not have."""
        return next((need.words for need in self.needs if not need.met(scene)), None)

    def draw(self, scene: CrowdScene) -> Picture:
        with styled(), scene.apart():
            if self.paint is None:
                self._require_few(scene)
                return Film(scene, motion.stage)
            picture = Picture()
            self.draw_on(Sheet(picture), scene)
            return picture

    def draw_on(self, sheet: Sheet, scene: CrowdScene) -> None:
        if self.paint is None:
            raise InputError("The animation is a film, and needs a figure of its own: leave ax out.")
        self._require_few(scene)
        with sheet.drawing():
            self.paint(sheet, scene)

    def heading(self, scene: CrowdScene) -> str:
        """The title, which must not call the arrows of a drift the control."""
        drift = self.name == "control_field" and scene.steering is None
        return "Drift under the control" if drift else self.title

    def describe(self, scene: CrowdScene) -> str:
        caption = self.caption.replace(" at time 0", "") if scene.options.stationary else self.caption
        return " ".join([caption, *(self.notes(self.name, scene) if self.notes else ())])

    def _require_few(self, scene: CrowdScene) -> None:
        if (count := len(scene.picked.states)) > self.most:
            raise InputError(
                f"The figure {self.name!r} draws at most {self.most} components, and components has {count}: "
                "give fewer, or choose 'mean' or 'snapshots', which have a panel for each."
            )


# fmt: off
OF_THE_CROWD = (
    Entry("crowd", CROWD, "The crowd over time", "The crowd from time 0 to T.", densities.crowd,
          needs=(TIME, MOVES), notes=captions.of_crowd),
    Entry("animation", CROWD, "In motion", "The crowd from time 0 to T, under the learnt control.", None,
          needs=(TIME, MOVES), most=2, notes=captions.of_crowd),
    Entry("snapshots", CROWD, "Snapshots", "The crowd's density at six evenly spaced times.",
          densities.density, needs=(TIME, MOVES), notes=captions.of_crowd),
    Entry("paths", CROWD, "Paths", "Simulated agents.", motion.paths,
          needs=(TIME, MOVES), notes=captions.of_crowd),
    Entry("mean", CROWD, "Mean path", "The crowd's mean state against time.", means.mean, True,
          (TIME, _LINE), notes=captions.of_crowd),
)
IN_THE_PLANE = (
    Entry("control_field", FIELDS, "Control in the plane", "Arrows over the crowd's density.",
          planes.control_field, needs=(_PAIR,), most=2, notes=captions.of_plane),
    Entry("value_plane", FIELDS, "Value in the plane", "The cost to go.", planes.value_plane,
          needs=(_FEW, _PAIR), most=2, notes=captions.of_plane),
)
OF_TRAINING = (
    Entry("errors", TRAINING, "Errors against the reference",
          "RE1 is the mean error of the value at time 0, and RE∞ its largest. Each error is relative to the "
          "size of the reference.",
          progress.errors, True, (_SCORED,)),
    Entry("rc", TRAINING, "Relative cost",
          "RC is the simulated cost less the reference's, as a share of the reference's. Only the last point "
          "is corrected for the length of the simulation's time step.",
          progress.rc, True, (_TOTAL, _SCORED)),
    Entry("cost", TRAINING, "Cost", "The simulated cost of the learnt control in the learnt crowd.",
          progress.cost, True),
    Entry("loss", TRAINING, "Loss",
          "The weak loss is the residual of the value's equation, averaged against test functions. A falling "
          "loss does not show that the solution is right: the verdict does.",
          progress.loss, True),
)
ENTRIES = (
    *OF_THE_CROWD,
    Entry("projection", CROWD, "Paths, projected",
          "Simulated agents and the crowd's mean, projected on the plane in which the landmark moves. "
          "If they cover little of it, an inset shows the whole.",
          motion.projection, needs=(_TRACK,)),
    *IN_THE_PLANE,
    Entry("controls", FIELDS, "Control", "What an agent does in each state.", curves.controls, True,
          notes=captions.of_curves),
    Entry("value", FIELDS, "Value", "The cost to go, under simulated paths.", landscapes.value,
          most=2, notes=captions.of_landscape),
    Entry("value_error", FIELDS, "Error of the value",
          "The distance from the reference, under simulated paths. The value is learnt only where the crowd "
          "goes, so the colours may run out beyond it.",
          landscapes.value_error, needs=(_REFERENCE,), most=2, notes=captions.of_landscape),
    Entry("diagonal", FIELDS, "Value at the start", "The value at time 0, along the crowd's diagonal.",
          landscapes.diagonal, True),
    *OF_TRAINING,
)
# fmt: on

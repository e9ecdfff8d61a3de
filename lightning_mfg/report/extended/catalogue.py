"""The list of an extended game's figures."""

from lightning_mfg.report import captions, densities
from lightning_mfg.report.catalogue import (
    ALONG,
    CROWD,
    EXIT,
    FIELDS,
    IN_THE_PLANE,
    MOVES,
    NO_TIME,
    OF_THE_CROWD,
    OF_TRAINING,
    TIME,
    Entry,
    Need,
)
from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.extended import states

_KINDS = Need("a discrete component", lambda scene: scene.discrete)


def _of_shares(_: str, scene: CrowdScene) -> list[str]:
    notes = [f"Shown: {', '.join(map(scene.name, states.split_by(scene)))}."]
    notes += ["It is of those who have not left."] * scene.drains
    return notes + ["It is the same at all times."] * (
        not scene.options.stationary and not states.shares_change(scene)
    )


# fmt: off
EXTENDED_ENTRIES = (
    *OF_THE_CROWD,
    Entry("density", CROWD, "Steady density", "Where the crowd is in the long run.", densities.density,
          needs=(NO_TIME, MOVES), notes=captions.of_crowd),
    Entry("shares", CROWD, "Shares", "The crowd's split among the discrete values.", states.shares, True,
          (_KINDS,), notes=_of_shares),
    Entry("mass", CROWD, "Remaining mass", "The share of the agents that has not left.", states.mass, True,
          (TIME, EXIT)),
    *IN_THE_PLANE,
    Entry("controls", FIELDS, "Control", "What an agent does in each state.", states.controls, True,
          (ALONG,), notes=captions.of_curves),
    Entry("value", FIELDS, "Value", "The cost to go from each state.", states.value, True,
          (ALONG,), most=2, notes=captions.of_curves),
    *OF_TRAINING,
)
# fmt: on

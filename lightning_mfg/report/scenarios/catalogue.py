"""The list of the figures of a game with common noise, and captions that say which scenarios each shows."""

from collections.abc import Callable
from dataclasses import dataclass

from lightning_mfg.report.catalogue import CROWD, FIELDS, TRAINING, Entry
from lightning_mfg.report.extended import densities, motion
from lightning_mfg.report.extended.catalogue import EXTENDED_ENTRIES, ExtendedEntry
from lightning_mfg.report.scenarios import close_ups, fans
from lightning_mfg.report.scenarios.scene import ScenarioScene
from lightning_mfg.report.scene import Scene

FANS = "Across the scenarios"
_IN_ONE = f"in the crowd of scenario {close_ups.TYPICAL + 1}"
_TIME, _NO_TIME, _EXIT = "a horizon", "no horizon", "an absorbing wall"
_LINE, _OWN = "a continuous component that is no circle", "a continuous component in which agents differ"
_OWN_LINE, _SHARES = f"{_OWN}, and that is no circle", "a discrete component, and jumps or an exit"
_HAS: dict[str, Callable[[ScenarioScene], object]] = {
    _TIME: lambda scene: not scene.options.stationary,
    _NO_TIME: lambda scene: scene.options.stationary,
    _EXIT: lambda scene: scene.options.absorbs,
    _LINE: fans.of_mean,
    _OWN: lambda scene: scene.own,
    _OWN_LINE: fans.of_spread,
    _SHARES: lambda scene: scene.discrete and (scene.options.jump_count or scene.drains),
}


@dataclass(frozen=True)
class ScenarioEntry(ExtendedEntry):
    """Its scene is a `ScenarioScene`."""

    def lacks(self, scene: Scene) -> str | None:
        assert isinstance(scene, ScenarioScene)
        return next((need for need in self.needs if not _HAS[need](scene)), None)

    def instead(self, scene: Scene) -> str:
        others = [x.name for x in SCENARIO_ENTRIES if x.section != TRAINING and not x.lacks(scene)]
        return f"one of {', '.join(others)}"

    def describe(self, scene: Scene) -> str:
        assert isinstance(scene, ScenarioScene)
        if self.section == FANS:
            _, count, agents = scene.draws.weights.shape
            notes = [
                f"From {count:,} scenarios of {agents:,} agents, whose own noise widens the fan a little."
            ]
            notes += ["It is of those who have not left."] * (scene.drains and self.name != "mass")
            notes += ["They start in the long-run law of the crowd."] * scene.options.stationary
        elif self.name == "controls_by_scenario":
            notes = [f"For {close_ups.commonest(scene).label}."] * (len(scene.kinds) > 1)
        elif self.name == "scenarios":
            notes = [f"Shown: {scene.name(scene.lead)} of {scene.dim:,} coordinates."] * (scene.dim > 1)
        else:
            return super().describe(scene)
        return " ".join([self.caption, *notes])


# fmt: off
SCENARIO_ENTRIES: tuple[Entry, ...] = (
    ScenarioEntry("mean", FANS, "Mean state", "The crowd's mean, which the common noise moves.",
                  fans.mean, needs=(_LINE,)),
    ScenarioEntry("spread", FANS, "Spread", "The standard deviation within the crowd.",
                  fans.spread, needs=(_OWN_LINE,)),
    ScenarioEntry("control_mean", FANS, "Mean control", "What the crowd does on average.", fans.control_mean),
    ScenarioEntry("shares", FANS, "Shares", "The crowd's split among the discrete values.",
                  fans.shares, needs=(_SHARES,)),
    ScenarioEntry("mass", FANS, "Remaining mass", "The share of the agents that has not left.",
                  fans.mass, needs=(_EXIT,)),
    ScenarioEntry("scenarios", CROWD, "Four scenarios",
                  "The crowd under four draws of the common noise, picked from sixteen to show their range.",
                  close_ups.crowds, needs=(_OWN,)),
    ScenarioEntry("paths", CROWD, "Paths", "Agents who share one more draw of it.",
                  motion.paths, needs=(_TIME, _OWN)),
    ScenarioEntry("density", CROWD, "Average density",
                  "Where an agent is in the long run. It is an average over the scenarios, and no one crowd.",
                  densities.density, needs=(_NO_TIME, _OWN)),
    ScenarioEntry("snapshots", CROWD, "Average density",
                  "Where an agent is at six times. It is an average over the scenarios, and no one crowd.",
                  densities.density, needs=(_TIME, _OWN)),
    ScenarioEntry("value", FIELDS, "Value", f"The cost to go, {_IN_ONE}.",
                  close_ups.value, True),
    ScenarioEntry("controls", FIELDS, "Control", f"What an agent does, {_IN_ONE}.",
                  close_ups.controls, True),
    ScenarioEntry("controls_by_scenario", FIELDS, "Control by scenario",
                  "What an agent does in each of the four scenarios, over the range of its crowd.",
                  close_ups.controls_by_scenario, needs=(_OWN,)),
    *(entry for entry in EXTENDED_ENTRIES if entry.section == TRAINING),
)
# fmt: on

"""The list of the figures of a game with common noise, and captions that say which scenarios each shows."""

from lightning_mfg.report import captions, densities, motion
from lightning_mfg.report.catalogue import ALONG, CROWD, EXIT, FIELDS, NO_TIME, OF_TRAINING, TIME, Entry, Need
from lightning_mfg.report.scenarios import close_ups, fans
from lightning_mfg.report.scenarios.scene import ScenarioScene

FANS = "Across the scenarios"
_IN_ONE = f"in the crowd of scenario {close_ups.TYPICAL + 1}"
_LINE = Need("a continuous component that is no circle", fans.of_mean)
_OWN = Need("a continuous component in which agents differ", lambda s: s.shown and s.lead in s.own)
_OWN_LINE = Need(f"{_OWN.words}, and that is no circle", fans.of_spread)
_PAIR = Need("two continuous components in which agents differ", lambda s: len({*s.shown} & {*s.own}) == 2)
_SHARES = Need(
    "a discrete component, and jumps or an exit", lambda s: s.discrete and (s.options.jump_count or s.drains)
)


def _of_fan(name: str, scene: ScenarioScene) -> list[str]:
    _, count, agents = scene.draws.weights.shape
    notes = [f"From {count:,} scenarios of {agents:,} agents, whose own noise widens the fan a little."]
    notes += ["It is of those who have not left."] * (scene.drains and name != "mass")
    return notes + ["They start in the long-run law of the crowd."] * scene.options.stationary


def _of_four(name: str, scene: ScenarioScene) -> list[str]:
    if name == "scenarios":
        return [captions.shown(scene, [scene.lead])]
    return [f"For {scene.commonest.label}."] * (len(scene.kinds) > 1)


# fmt: off
SCENARIO_ENTRIES: tuple[Entry, ...] = (
    Entry("mean", FANS, "Mean state", "The crowd's mean, which the common noise moves.",
          fans.mean, needs=(_LINE,), notes=_of_fan),
    Entry("spread", FANS, "Spread", "The standard deviation within the crowd.",
          fans.spread, needs=(_OWN_LINE,), notes=_of_fan),
    Entry("control_mean", FANS, "Mean control", "What the crowd does on average.",
          fans.control_mean, notes=_of_fan),
    Entry("shares", FANS, "Shares", "The crowd's split among the discrete values.",
          fans.shares, needs=(_SHARES,), notes=_of_fan),
    Entry("mass", FANS, "Remaining mass", "The share of the agents that has not left.",
          fans.mass, needs=(EXIT,), notes=_of_fan),
    Entry("scenarios", CROWD, "Four scenarios",
          "The crowd under four draws of the common noise, picked from sixteen to show their range.",
          close_ups.crowds, needs=(_OWN,), most=2, notes=_of_four),
    Entry("paths", CROWD, "Paths", "Agents who share one more draw of it.",
          motion.paths, needs=(TIME, _OWN), notes=captions.of_crowd),
    Entry("density", CROWD, "Average density",
          "Where an agent is in the long run. It is an average over the scenarios, and no one crowd.",
          densities.density, needs=(NO_TIME, _OWN), notes=captions.of_crowd),
    Entry("snapshots", CROWD, "Average density",
          "Where an agent is at six times. It is an average over the scenarios, and no one crowd.",
          densities.density, needs=(TIME, _OWN), notes=captions.of_crowd),
    Entry("value", FIELDS, "Value", f"The cost to go, {_IN_ONE}.",
          close_ups.value, True, (ALONG,), most=2, notes=captions.of_curves),
    Entry("controls", FIELDS, "Control", f"What an agent does, {_IN_ONE}.",
          close_ups.controls, True, (ALONG,), notes=captions.of_curves),
    Entry("control_field", FIELDS, "Control in the plane", f"Arrows over the density, {_IN_ONE}.",
          close_ups.control_field, needs=(_PAIR,), most=2, notes=captions.of_plane),
    Entry("controls_by_scenario", FIELDS, "Control by scenario",
          "What an agent does in each of the four scenarios, over the range of its crowd.",
          close_ups.controls_by_scenario, needs=(_OWN,), most=2, notes=_of_four),
    *OF_TRAINING,
)
# fmt: on

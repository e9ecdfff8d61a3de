"""One optimizer and one schedule for each network."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch.optim.lr_scheduler import LambdaLR

from lightning_mfg.method.networks.frame import Layout
from lightning_mfg.method.networks.trio import NAMES, Networks
from lightning_mfg.method.rmsprop import RMSprop
from lightning_mfg.method.settings import Settings
from lightning_mfg.method.soap import Soap
from lightning_mfg.method.stepper import Stepper

_LONGEST_ROTATED_SIDE = 160


class _Pace(NamedTuple):
    """A share of the highest rates; the momenta of `NAMES`; and `Soap`'s memory and its refreshes."""

    rate: float
    momenta: tuple[float, float, float]
    memory: int
    refresh_every: int


# Momentum makes the value lag, and the control swing about it, and the losses change too quickly for a long
# memory. But where the dynamics are unstable, a brisk pace throws the crowd off.
_BRISK, _CAREFUL = _Pace(1.0, (0.75, 0.4, 0.75), 10, 5), _Pace(0.6, (0.9, 0.9, 0.9), 100, 20)
_STEADY = _Pace(1.0, (0.75, 0.5, 0.75), 20, 10)  # Where many dimensions count, a gradient is noisier.
_FALL, _LAST_RATE = 1.5, 0.002  # The rates fall as this power of what is left of a round, to this share.
_EXTENDED_FALL = 2.5  # That crowd is slow, and must settle while the networks are nearly at rest.
# The whole rate would shake up what a neighbour has learnt, or an earlier round.
_REFINING_RATE, _LATER_RATE = 0.3, 0.5
# A first round from a neighbour, where least squares follows it. The optimizer has yet to learn its sizes.
_ADJUSTING_RATE, _ADJUSTING_WARM_UP = 0.1, 0.15
# Shares of a round. The control waits far longer than the others: following a value that is not yet learnt
# can throw the crowd off for good, above all where the dynamics are unstable.
_WARM_UP, _CONTROL_WARM_UP = 0.015, {"structured": 0.1, "embedded": 0.05, "shaped": 0.4, "plain": 0.4}
# A stabilising feedback is good already, and in a nonlinear game a careless step is a catastrophe.
# A control of σ follows the value's curvature, which is learnt last. If that has the wrong sign, it runs off.
_RISKY_RATE = 0.3
_STEERED_RATE, _STEERED_WARM_UP = 0.1, 0.5


def make_optimizers(networks: Networks, settings: Settings) -> dict[str, Stepper]:
    """Descent for the value and the control, ascent for the test functions."""
    optimizers: dict[str, Stepper] = {}
    for name in NAMES:
        weights, ascends = networks.weights(name), name == "test"
        rate = _highest_rate(name, settings)
        if settings.optimizer == "rmsprop":
            optimizers[name] = RMSprop(weights, rate, maximize=ascends)
        else:
            rotated = _LONGEST_ROTATED_SIDE if settings.optimizer == "soap" and not ascends else 0
            net, kind = getattr(networks, f"{name}_net"), None if ascends else networks.kind
            decays = net.decays(networks.scales) if kind == "shaped" else []
            separate = net.local_weights() if kind == "structured" else []
            optimizers[name] = Soap(weights, rate, rotated, ascends, decays, separate_rows=separate)
    return optimizers


def _highest_rate(name: str, settings: Settings) -> float:
    return settings.test_learning_rate if name == "test" else settings.learning_rate


def _pace(networks: Networks) -> _Pace:
    if networks.layout.steered:
        return _CAREFUL
    return _BRISK if networks.few else _STEADY


def _share(name: str, layout: Layout, settings: Settings, adjusts: bool, iteration: int) -> float:
    """Of the highest rate: the paper's decay to 1% with RMSProp, or else a warm-up and a fall."""
    done, begun = min(settings.done(iteration), 1), settings.done(iteration + 1)
    if settings.optimizer == "rmsprop":
        return 0.01**done
    if name != "control":
        share = min(1, begun / (_ADJUSTING_WARM_UP if adjusts else _WARM_UP))
    elif layout.steered:
        share = (_STEERED_RATE if layout.bent else 1) * min(1, begun / _STEERED_WARM_UP) ** 3
    elif layout.risky:
        share = _RISKY_RATE * min(1, begun / _STEERED_WARM_UP)
    else:
        share = min(1, begun / _CONTROL_WARM_UP[settings.network])
    if settings.refines:
        share *= _ADJUSTING_RATE if adjusts else _REFINING_RATE
    elif settings.course.begin:
        share *= _LATER_RATE
    fall = _EXTENDED_FALL if settings.extended else _FALL
    # A control that has waited for half of the round needs the rates to stay up for longer.
    left = (1 + math.cos(math.pi * done)) / 2 if layout.steered else (1 - done) ** fall
    return share * (_LAST_RATE + (1 - _LAST_RATE) * left)


def _shares(name: str, networks: Networks, settings: Settings) -> Callable[[int], float]:
    """A plain function, since a schedule would save any other kind of callable with its state."""
    layout, rate = networks.layout, _pace(networks).rate
    adjusts = settings.follows_neighbour and not settings.course.begin and networks.polishable
    return lambda iteration: rate * _share(name, layout, settings, adjusts, iteration)


def make_schedules(
    optimizers: dict[str, Stepper], networks: Networks, settings: Settings, iteration: int = 0
) -> list[LambdaLR]:
    """They are stepped once an iteration."""
    schedules = [LambdaLR(optimizer, lambda _: 1) for optimizer in optimizers.values()]
    set_rates(schedules, networks, settings, iteration)
    return schedules


def set_rates(schedules: list[LambdaLR], networks: Networks, settings: Settings, iteration: int) -> None:
    """Put the schedules at this iteration, with the settings' round and learning rates."""
    for name, schedule in zip(NAMES, schedules, strict=True):
        (group,), rate = schedule.optimizer.param_groups, _highest_rate(name, settings)
        if isinstance(soap := schedule.optimizer, Soap):
            pace = _pace(networks)
            soap.momentum = pace.momenta[NAMES.index(name)]
            soap.memory, soap.refresh_every = pace.memory, pace.refresh_every
        share = _shares(name, networks, settings)
        schedule.lr_lambdas = [share]
        schedule.base_lrs, schedule.last_epoch = [rate], iteration
        group["initial_lr"], group["lr"] = rate, rate * share(iteration)

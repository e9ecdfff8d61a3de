"""One optimizer and one schedule for each network."""

import math
from collections.abc import Callable

from torch.optim import Optimizer, RMSprop
from torch.optim.lr_scheduler import LambdaLR

from lightning_mfg.method.networks.trio import NAMES, Networks
from lightning_mfg.method.settings import Settings
from lightning_mfg.method.soap import Soap

_LONGEST_ROTATED_SIDE = 160
# Shares of the run. The control waits far longer than the others: following a value that is not yet learnt
# can throw the crowd off for good, above all where the dynamics are unstable.
_WARM_UP, _CONTROL_WARM_UP = 0.015, {"structured": 0.2, "shaped": 0.4, "plain": 0.4}
# A stabilising feedback is good already, and in a nonlinear game a careless step is a catastrophe.
# A control of σ follows the value's curvature, which is learnt last. If that has the wrong sign, it runs off.
_RISKY_RATE = 0.5
_STEERED_RATE, _STEERED_WARM_UP = 0.1, 0.5


def make_optimizers(networks: Networks, settings: Settings) -> dict[str, Optimizer]:
    """Descent for the value and the control, ascent for the test functions."""
    optimizers: dict[str, Optimizer] = {}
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
            optimizers[name] = Soap(weights, rate, rotated, ascends, decays, _momentum(settings), separate)
    return optimizers


def _highest_rate(name: str, settings: Settings) -> float:
    return settings.test_learning_rate if name == "test" else settings.learning_rate


def _momentum(settings: Settings) -> float:
    """Momentum makes the value lag, and the control swing about it. A short run has no time to settle."""
    memory = min(max(settings.max_steps / 50, 4), 10)
    return 1 - 1 / memory


def make_schedules(
    optimizers: dict[str, Optimizer], networks: Networks, settings: Settings
) -> list[LambdaLR]:
    """Stepped once an iteration: the paper's decay to 1% with RMSProp, or else a warm-up and a cosine."""

    def factor_of(name: str) -> Callable[[int], float]:
        return lambda iteration: factor(name, iteration)

    def factor(name: str, iteration: int) -> float:
        done, begun = min(iteration / settings.max_steps, 1), (iteration + 1) / settings.max_steps
        if settings.optimizer == "rmsprop":
            return 0.01**done
        if name != "control":
            share = min(1, begun / _WARM_UP)
        elif networks.layout.steered:
            share = (_STEERED_RATE if networks.layout.bent else 1) * min(1, begun / _STEERED_WARM_UP) ** 3
        elif networks.layout.risky:
            share = _RISKY_RATE * min(1, begun / _STEERED_WARM_UP)
        else:
            share = min(1, begun / _CONTROL_WARM_UP[networks.kind])
        return share * (0.002 + 0.998 * (1 + math.cos(math.pi * done)) / 2)

    return [LambdaLR(optimizer, factor_of(name)) for name, optimizer in optimizers.items()]


def set_rates(schedules: list[LambdaLR], settings: Settings, iteration: int) -> None:
    """Put the schedules at this iteration, with the settings' learning rates."""
    for name, schedule in zip(NAMES, schedules, strict=True):
        (group,), (factor,), rate = (
            schedule.optimizer.param_groups,
            schedule.lr_lambdas,
            _highest_rate(name, settings),
        )
        schedule.base_lrs, schedule.last_epoch = [rate], iteration
        group["initial_lr"], group["lr"] = rate, rate * factor(iteration)

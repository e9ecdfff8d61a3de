"""The replay of a fit's iterations, and what in a Trainer stands against it."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule

from lightning_mfg.method.replay.replay import Replay
from lightning_mfg.method.steps import Iteration
from lightning_mfg.training.readers import overridden
from lightning_mfg.training.terminal import printable

NOT_REPLAYED = "The iterations are not replayed, and so are slower on this GPU"
# Python that runs in the middle of an iteration, and that a graph would leave out.
_CALLBACK_HOOKS = ("on_before_backward", "on_after_backward", "on_before_optimizer_step")
_MODULE_HOOKS = (*_CALLBACK_HOOKS, "backward", "manual_backward")
_TORCH_HOOKS: tuple[str, ...] = (
    "_forward_hooks",
    "_forward_pre_hooks",
    "_backward_hooks",
    "_backward_pre_hooks",
)
_TORCH_HOOKS += ("_post_accumulate_grad_hooks", "_optimizer_step_pre_hooks", "_optimizer_step_post_hooks")


def replay_for(module: LightningModule, method: Iteration) -> Replay:
    def say(reason: str) -> None:
        if module.trainer.is_global_zero:
            print(printable(f"{NOT_REPLAYED}: {reason}."), flush=True)

    return Replay(method.game.device, method.ranks, say, lambda: method.unreplayable or _objection(module))


def needs_hooks(callback: object) -> str | None:
    """The first hook within an iteration that a callback has."""
    return overridden(callback, Callback, _CALLBACK_HOOKS)


def _objection(module: LightningModule) -> str | None:
    trainer: Any = module.trainer
    hooks = [(callback, needs_hooks(callback)) for callback in trainer.callbacks]
    for owner, hook in (*hooks, (module, overridden(module, LightningModule, _MODULE_HOOKS))):
        if hook:
            return f"{type(owner).__name__} has the hook {hook}"
    parts = [*list(module.modules())[1:], *module.parameters(), *trainer.optimizers]
    if any(getattr(part, name, None) for part in parts for name in _TORCH_HOOKS):
        return "a hook is registered on a layer, a weight or an optimizer"
    return "the Trainer has detect_anomaly" if torch.is_anomaly_enabled() else None

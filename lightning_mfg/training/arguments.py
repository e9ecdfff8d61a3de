"""The arguments of the module, the data module and the Trainer, checked at the door."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from lightning_mfg.method.settings import DATA_SETTINGS, TYPES, Settings, as_count
from lightning_mfg.problem.errors import InputError, suggestion

_OWNERS = dict.fromkeys(TYPES, "MeanFieldModule") | dict.fromkeys(DATA_SETTINGS, "CrowdDataModule")
_OWNERS |= {"recipe": "MeanFieldModule", "max_steps": "the Trainer", "precision": "the Trainer"}


def given_settings(owner: str, arguments: Mapping[str, Any], unknown: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a class's arguments that are settings and not None, as plain numbers and names."""
    for name in unknown:
        own = [key for key in _OWNERS if _OWNERS[key] == owner]
        fix = suggestion(name, own, f"help(mfg.{owner}) lists them.")
        fix = f"give it to {_OWNERS[name]}." if name in _OWNERS else fix
        fix = "call lightning.seed_everything before you make it." if name == "seed" else fix
        raise InputError(f"{name} is not an argument of {owner}: {fix}")
    given = {name: x for name, x in arguments.items() if name in TYPES and x is not None}
    given = {name: x.item() if isinstance(x, np.generic) else x for name, x in given.items()}
    return {name: as_count(x) if TYPES[name] is int else x for name, x in given.items()}


def require_grid_applies(asked: bool, settings: Settings) -> None:
    if asked and settings.planner:
        raise InputError(
            "`grid_reference` finds the game's equilibrium, against which a planner's optimum cannot be "
            "scored: leave it out."
        )
    if asked and settings.common:
        raise InputError(
            "`grid_reference` does not support a game with common noise, where the value depends on the "
            "whole crowd: leave it out."
        )


def require_supported(trainer: Trainer) -> None:
    strategy = trainer.strategy
    if not isinstance(strategy, SingleDeviceStrategy | DDPStrategy):
        raise InputError(
            f'{type(strategy).__name__} cannot share out a run: give the Trainer `strategy="ddp"`.'
        )
    if trainer.world_size > 1 and not hasattr(trainer, "val_check_interval"):
        raise InputError(
            "`val_check_interval` is a time, which each rank would read from its own clock, so that one "
            "scores while another trains: give it in iterations."
        )
    if strategy.root_device.type not in ("cpu", "cuda"):  # On a Mac, Lightning picks MPS by itself.
        raise InputError(
            f"The scores need double precision, and so a CPU or a CUDA GPU, not {strategy.root_device.type}: "
            'give the Trainer `accelerator="cpu"`.'
        )

"""A checkpoint holds no code of a user's own networks, so it notes what they return."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.method.networks.own_body import Bodies
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.stand_in import pattern
from lightning_mfg.training.checkpoints.files import reading

_ROWS, _OF_LARGEST = 8, 1e-4


@torch.no_grad()
def body_results(bodies: Bodies, state_dict: Mapping[str, Tensor], game: Game) -> dict[str, Tensor]:
    """At fixed rows, with the module's weights in `state_dict`."""
    results = {}
    for name, body in bodies.items():
        net = copy.deepcopy(body).to("cpu", torch.float64).eval()
        net.load_state_dict(_weights_of(name, state_dict))
        results[name] = net(2 * pattern(_ROWS, 1 + game.state_dim, 0)).flatten().clone()
    return results


def require_bodies(
    path: Path, record: dict[str, Any], bodies: Bodies, state_dict: Mapping[str, Tensor], game: Game
) -> None:
    for name in ("value", "control"):
        body = bodies.get(name)
        with reading(path):
            had, was = (record.get(key, {}).get(name) for key in ("bodies", "body_results"))
            held = {key: x.shape for key, x in _weights_of(name, state_dict).items()}
        if body is None and not had:
            continue
        if not had:
            raise InputError(f"{path} is of a run that had no `{name}_body`: leave it out.")
        if body is None or {key: x.shape for key, x in body.state_dict().items()} != held:
            raise InputError(
                f"{path} holds the weights of a {had}, and no code: give a module with the same layers as "
                f"`{name}_body`."
            )
        if was is None:  # Formats 1 to 4.
            continue
        now, slack = body_results({name: body}, state_dict, game)[name], _OF_LARGEST * was.abs().max()
        if now.shape != was.shape or ((now - was).abs() > slack).any():
            raise InputError(
                f"`{name}_body` returns other numbers with the weights of {path} than it did in the run: "
                "give it the same activations and constants, and keep any random ones in buffers."
            )


def _weights_of(name: str, state_dict: Mapping[str, Tensor]) -> dict[str, Tensor]:
    prefix = f"networks.{name}_net.body.net."
    return {key.removeprefix(prefix): x for key, x in state_dict.items() if key.startswith(prefix)}

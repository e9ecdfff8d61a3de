"""Whether two ranks, or a run and its resume, solve the same problem."""

import re
from typing import Any

import torch
from lightning.pytorch import Trainer

from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.games.description import describe, difference
from lightning_mfg.method.crowd.buffer import Buffer
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.precision import full_precision, without_tf32
from lightning_mfg.problem.snapshot import Points, first_change, take_snapshot, times

_SNAPSHOT_STREAM = 101


@torch.no_grad()
@without_tf32()
def snapshot_of(networks: Networks, buffer: Buffer) -> dict[str, Any]:
    """What the game returns at some of the particles, of all times, and at their controls."""
    game, scales, shares = buffer.game, networks.scales, times(buffer.game.original)
    n = len(shares)
    with own_stream(game.device, _SNAPSHOT_STREAM), full_precision(game.device):
        table = buffer.sample(max(2, n // 4))
        time_index = (shares[:, 0] * buffer.steps).round().long().to(game.device)
        z = table[time_index, torch.arange(n, device=game.device) % table.shape[1]].to(scales.state.device)
        u = networks.control((game.horizon * shares).to(z), z)
    return take_snapshot(game.original, Points(z, u, scales.state, scales.control))


@without_tf32()
def require_same_game(trainer: Trainer, game: Game) -> None:
    """Hold each rank's game against rank 0's: its class, its arguments, and what its methods return."""
    if trainer.world_size == 1:
        return
    own: Any = (describe(game), _first_snapshot(game)) if trainer.is_global_zero else None
    described, snapshot = trainer.strategy.broadcast(own)
    found = None if own else difference(described, game, "rank 0's") or first_change(game, snapshot)
    _refuse(trainer, found and re.sub(r"\b(in|of) the run\b", "on rank 0", found))


def require_same(trainer: Trainer, facts: dict[str, Any]) -> None:
    if trainer.world_size > 1:
        first = trainer.strategy.broadcast(facts)
        found = (f"{key} is {x}, but rank 0's is {first[key]}" for key, x in facts.items() if x != first[key])
        _refuse(trainer, next(found, None))


def _refuse(trainer: Trainer, found: str | None) -> None:
    for rank, fault in enumerate(Ranks(trainer.global_rank, trainer.world_size).gather(found)):
        if fault:
            raise InputError(
                f"The ranks do not solve the same problem. On rank {rank}, {fault}. Give all the same game "
                "and settings, and seed what the game draws when it is made."
            )


def _first_snapshot(game: Game) -> dict[str, Any]:
    placed = PlacedGame(game, "cpu", torch.float64)
    with own_stream(placed.device, _SNAPSHOT_STREAM):
        z = placed.sample_initial(len(times(game))).float()
        u = torch.randn(len(z), game.control_dim, dtype=z.dtype)
    u = u if placed.control_bounds is None else u.clamp(*(side.to(u) for side in placed.control_bounds))
    return take_snapshot(game, Points(z, u, torch.ones_like(z[0]), torch.ones_like(u[0])))

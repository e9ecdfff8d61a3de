"""One small solution of each kind. They are barely trained, and shaken so that every weight counts."""

import math
from functools import cache

import torch
from bare import started
from roaming import SMALL, Everything, Shaken, roam
from toys import TINY, Walk, shake

import lightning_mfg as mfg
from lightning_mfg.method.equilibrium import equilibrium_of
from lightning_mfg.method.iteration import train

KINDS = {
    "plain": (lambda: mfg.LQ2(dim=2), {}),
    "paper": (lambda: Walk(2, bounds=(-1.0, 0.3)), {"recipe": "paper"}),
    "wide": (lambda: mfg.Barrier(dim=10), {}),
    "double": (lambda: Walk(3, horizon=2.0), {"dtype": torch.float64}),
    "walls": (Everything, SMALL),
    "wide with walls": (lambda: roam(12, domain=mfg.Circle(1.0)), SMALL),
    "constrained": (mfg.Aiyagari, SMALL),
    "planner": (lambda: mfg.LQ2(dim=2), SMALL | {"objective": "planner"}),
    "common": (Shaken, SMALL),
    "common and constrained": (mfg.KrusellSmith, SMALL),
}


def solution_of(game, **given):
    with torch.random.fork_rng():
        train(method := started(game, **TINY | {"max_steps": 2} | given))
        shake(method.networks, 0.05)
    return mfg.Solution(equilibrium_of(method.networks, method.buffer))


@cache
def sample(kind):
    make, given = KINDS[kind]
    return solution_of(make(), **given)


def arguments(solution, n, agents=30):
    """t (n, 1), z (n, d) and, with common noise, a crowd; all inside the domain."""
    game = solution._equilibrium.game
    t = game.rand(n, 1) * (3.0 if solution.game.horizon == math.inf else game.horizon)
    crowd = [game.sample_initial(agents)] if game.options.common_noise_dim else []
    return t, game.sample_initial(n), *crowd

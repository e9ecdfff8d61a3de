"""Whether a run that may take either is quicker on a GPU than on the CPU."""

import torch
from lightning.pytorch import Callback

from lightning_mfg.method.crowd.statistics import TabulatedCrowd
from lightning_mfg.method.replay.trace import Trace
from lightning_mfg.method.residuals import coefficients
from lightning_mfg.method.streams import own_stream
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.runs.plan import Plan
from lightning_mfg.training.replaying import needs_hooks

# Unreplayed, an iteration takes a GPU about the same time at any small size: that of launching its kernels.
# Between LQ-2's times beside an H100, one core should draw level near d = 400, and eight near d = 3,000.
# That is this many numbers in a batch's states and in one of its hidden layers, for each thread.
_NUMBERS_PER_THREAD, _MOST_THREADS = 30_000, 8
_FEWEST_REPLAYS = 200  # They must repay the start of CUDA, and the survey and the verdict, which gain little.
_ROWS = 7


def gpu_pays(plan: Plan) -> bool:
    settings, game = plan.settings, plan.game
    numbers = settings.batch_size * (max(game.state_dim, game.control_dim) + settings.width)
    if numbers >= _NUMBERS_PER_THREAD * min(torch.get_num_threads(), _MOST_THREADS):
        return True
    if plan.saved:  # On the same kind of device, a resume gives what the run would have given.
        return plan.command == "fit" and plan.saved.drew_on_a_gpu
    given = plan.trainer.get("callbacks")
    callbacks = [
        x for x in (given if isinstance(given, list | tuple) else [given]) if isinstance(x, Callback)
    ]
    hooked = any(map(needs_hooks, callbacks)) or plan.trainer.get("detect_anomaly")
    short = settings.max_steps < _FEWEST_REPLAYS or plan.trainer.get("fast_dev_run")
    return not (short or settings.extended or hooked) and can_be_replayed(game)


def can_be_replayed(game: Game) -> bool:
    """Whether its methods keep off the host, as `meta` shows: a device that has shapes and no numbers."""
    placed = PlacedGame(game, "meta")
    states, controls = (torch.zeros(2, _ROWS, x, device="meta") for x in (game.state_dim, game.control_dim))

    def calls() -> None:
        crowd = TabulatedCrowd.fixed(game.horizon, states[:, 0], controls[:, 0], states, _ROWS)
        coefficients(
            placed, crowd, states[0, :, :1], states[0], controls[0], placed.randn(1, _ROWS, placed.noise_dim)
        )
        placed.terminal_cost(states[0], crowd)

    with own_stream(torch.device("cpu")):
        # The first call moves the game's constants.
        _, second, third = (Trace(calls, placed.device) for _ in range(3))
    return not (second.obstacle or third.difference(second))

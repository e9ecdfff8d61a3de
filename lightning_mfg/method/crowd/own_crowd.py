"""The crowd that a control makes, simulated from time 0 with agents who see each other."""

import torch
from torch import Tensor

from lightning_mfg.method.crowd.random_map import Control, midpoint_step
from lightning_mfg.method.crowd.sampling import mirrored_noise, stratified_starts
from lightning_mfg.method.crowd.statistics import TabulatedCrowd
from lightning_mfg.problem.placed import PlacedGame


def resting_control(game: PlacedGame) -> Control:
    """Zero, or the nearest control that the bounds allow."""

    def control(t: Tensor, z: Tensor) -> Tensor:
        u = z.new_zeros(len(z), game.control_dim)
        return u if game.control_bounds is None else u.clamp(*game.control_bounds)

    return control


@torch.no_grad()
def simulate_crowd(
    game: PlacedGame, control: Control, agents: int, steps: int, partners: int, passes: int = 6
) -> tuple[TabulatedCrowd, Tensor]:
    """The crowd and its paths, (steps + 1, agents, d).

    Dynamics that look at the crowd's future see that of the pass before, so they get up to `passes`.
    """
    h = game.horizon / steps
    starts = stratified_starts(game, (agents + 1) // 2).repeat_interleave(2, 0)[:agents]
    paths = starts.repeat(steps + 1, 1, 1)
    control_means = control(game.time(0), starts).mean(0).repeat(steps + 1, 1)
    crowd = TabulatedCrowd.fixed(game.horizon, paths.mean(1), control_means, paths, partners)

    def record(time_index: int, z: Tensor) -> Tensor:
        u = control(game.time(time_index * h), z)
        paths[time_index], crowd.means[time_index], control_means[time_index] = z, z.mean(0), u.mean(0)
        return u

    for _ in range(passes):
        u = record(0, starts)
        for time_index in range(steps):
            t, z, noise = game.time(time_index * h), paths[time_index], mirrored_noise(game, agents)
            # The midpoint step looks half a step ahead, so an Euler step sketches the next crowd first.
            shock = game.shock(game.diffusion(t, z, u, crowd), noise) * h**0.5
            record(time_index + 1, z + h * game.drift(t, z, u, crowd) + shock)
            u = record(time_index + 1, midpoint_step(game, control, crowd, t, z, noise, h).end)
        if "at" not in crowd.asked:
            break
    return crowd, paths

"""The crowd that a control makes, simulated from time 0 with agents who see each other."""

import torch
from torch import Tensor

from lightning_mfg.method.crowd.random_map import Control, midpoint_step
from lightning_mfg.method.crowd.sampling import mirrored_noise, stratified_starts
from lightning_mfg.method.crowd.statistics import TabulatedCrowd
from lightning_mfg.method.replay.replay import Replay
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

    grid = torch.arange(steps + 1, device=game.device)
    times, now = (grid.double() * h).to(game.dtype)[:, None], grid[:1].clone()
    z, u, replay = starts.clone(), torch.empty_like(control_means[:1]).repeat(agents, 1), Replay(game.device)

    def record(states: Tensor) -> Tensor:
        controls = control(times[now], states)
        for table, row in ((paths, states), (crowd.means, states.mean(0)), (control_means, controls.mean(0))):
            table.index_copy_(0, now, row[None])
        return controls

    def advance() -> dict[str, Tensor]:
        t, noise = times[now], mirrored_noise(game, agents)
        # The midpoint step looks half a step ahead, so an Euler step sketches the next crowd first.
        shock = game.shock(game.diffusion(t, z, u, crowd), noise) * h**0.5
        sketch = z + h * game.drift(t, z, u, crowd) + shock
        now.add_(1)
        record(sketch)
        z.copy_(midpoint_step(game, control, crowd, t, z, noise, h).end)
        u.copy_(record(z))
        return {}

    for _ in range(passes):
        now.zero_()
        u.copy_(record(z.copy_(starts)))
        for _ in range(steps):
            replay(advance)
        if "at" not in crowd.asked:
            break
    return crowd, paths

"""What an extended game has and lacks, from calls of its methods at a sample of points."""

import torch
from torch import Tensor

from lightning_mfg.method.crowd.motion import jumps_of
from lightning_mfg.method.crowd.weighted import WeightedCrowd
from lightning_mfg.method.networks.chart import Chart, Traits
from lightning_mfg.method.networks.edges import find_jumps
from lightning_mfg.method.networks.scales import Scales, gradient_of
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.roughness import jumps_in

_IN_REACH = 6.0  # In scales. Training covers the domain up to a wall this near to the crowd,
_EXIT_IN_REACH = 40.0  # and up to an exit this near.
_FURTHER = 2.5  # A jump in the terminal cost is looked for so many times further out than the first crowd.


@torch.no_grad()
def find_traits(
    game: PlacedGame, crowd: WeightedCrowd, t: Tensor, z: Tensor, chart: Chart, scales: Scales, ranks: Ranks
) -> None:
    """z are particles at the times t. They are tried in every sector, and beside their paths."""
    space, n = game.space, len(z)
    anywhere = (game.rand(n, game.state_dim) * (space.high + 1)).floor()
    beside = z + scales.state * game.randn(*z.shape) * (game.rand(n, 1) < 0.5)
    z = space.nearest(torch.where(space.flows > 0, beside, anywhere))
    u = scales.control_centre + scales.control * (game.rand(n, game.control_dim) - 0.5)
    u = u if game.control_bounds is None else u.clamp(*game.control_bounds)

    def anywhere_true(x: Tensor) -> Tensor:
        return ranks.mean([x.nan_to_num(0, 0, 0).ne(0).any(0).float()])[0] > 0

    with torch.enable_grad():
        u.requires_grad_()
        drift, sigma = game.drift(t, z, u, crowd), game.diffusion(t, z, u, crowd)
        jumps = jumps_of(game, crowd, t, z, u) if game.options.jump_count else None
        steers_jumps = bool(jumps and (jumps.rates.requires_grad or jumps.targets.requires_grad))
        mixed = (game.variances(sigma, z) * game.rand(*z.shape)).sum()
        steers_noise = bool(anywhere_true(gradient_of(mixed, u)).any())
    u, variances = u.detach(), game.variances(sigma, z)
    flowing = anywhere_true(drift) | anywhere_true(variances)
    leaping = (
        anywhere_true((jumps.targets - z[:, None]).flatten(0, 1)) if jumps else torch.zeros_like(flowing)
    )
    chart.still.copy_(~(flowing | leaping))
    chart.steered.copy_(anywhere_true(game.drift(t, z, u.roll(1, 0), crowd) - drift))
    chart.noise.copy_(ranks.mean([variances.nan_to_num(0, 0, 0).mean(0)])[0])
    noisy = anywhere_true(game.effects(sigma, z))
    chart.noisy.copy_((noisy.cumsum(0) - 1).clamp_min(0))
    edged = not game.options.stationary and _find_edges(game, crowd, z, chart, scales, ranks)
    moving = scales.state * (1 - chart.still) * space.flows
    holds_end, rough_end = (False, True) if edged else _ending(game, crowd, z, moving, ranks)
    chart.set_traits(
        Traits(
            glides=bool(flowing.any()),
            steers_jumps=steers_jumps,
            steers_noise=steers_noise,
            leaps=bool((leaping * space.flows).any()),
            holds_end=holds_end,
            rough_end=rough_end,
            soft=bool(chart.softness.any()),
            kinds=bool(chart.still.any()),
            types=bool((chart.still * space.flows).any()),
            edged=edged,
            noises=int(noisy.sum()),
        )
    )


def set_region(game: PlacedGame, chart: Chart, centre: Tensor, spread: Tensor) -> None:
    """The whole of a circle and of a discrete component; on a line, from the crowd to the walls in reach."""
    space = game.space
    ends = torch.stack([space.low, space.high])
    reach = (_IN_REACH * spread).repeat(2, 1)
    if walls := space.absorbing:
        reach[(walls.signs < 0).long(), walls.columns] = _EXIT_IN_REACH * spread[walls.columns]
    near = (ends - centre).abs() <= reach
    around = torch.stack([centre - 3 * spread, centre + 3 * spread]).clamp(space.low, space.high)
    region = torch.where(near.any(0), torch.where(near, ends, around), centre)
    region = torch.where(space.periods > 0, torch.stack([0 * space.periods, space.periods]), region)
    chart.region.copy_(torch.where(space.flows > 0, region, torch.stack([space.low - 0.5, space.high + 0.5])))


def _find_edges(
    game: PlacedGame, crowd: WeightedCrowd, z: Tensor, chart: Chart, scales: Scales, ranks: Ranks
) -> bool:
    """Put planes on the terminal cost's jumps along the lines, in the first row's sector."""
    space, edges = game.space, chart.edges
    lines = (space.flows > 0) & (space.periods == 0) & (chart.still == 0)

    def cost(x: Tensor) -> Tensor:
        states = torch.where(lines, scales.state_centre + scales.state * x, z[0])
        return game.current_terminal_cost(space.inside(states), crowd)

    x = scales.standard(z) * lines
    points = find_jumps(cost, torch.cat([x, _FURTHER * x]))[0]
    shocks = game.randn(len(z), game.state_dim) * (chart.noise * game.horizon).sqrt() / scales.state
    edges.normals.zero_()
    edges.measure(cost, points[points.norm(dim=1).argsort()], shocks)
    edges.normals.mul_(lines / scales.state)
    edges.offsets.add_(edges.normals @ scales.state_centre).mul_(edges.normals.any(1))
    ranks.follow_first([edges.normals, edges.offsets])
    return bool(edges.normals.any())


def _ending(
    game: PlacedGame, crowd: WeightedCrowd, z: Tensor, scale: Tensor, ranks: Ranks
) -> tuple[bool, bool]:
    """Whether the value can be built on the terminal cost, and whether it must be fitted to it."""
    if game.options.stationary:
        return False, False
    crowd = crowd.with_partners(crowd.partners)
    crowd.asked = set()
    some = game.current_terminal_cost(z, crowd).ne(0).any() | bool(crowd.asked)
    # With common noise, a residual would take differences of the crowd's own noise.
    coarse = {"density", *["quantile", "control_mean"] * game.options.common_noise_dim}
    rough = bool(coarse & crowd.asked) or jumps_in(
        lambda x: game.current_terminal_cost(game.space.inside(x), crowd), z, scale
    )
    shares = ranks.mean([some.float(), z.new_tensor(rough)])
    return bool(shares[0] > 0 and shares[1] == 0), bool(shares[1] > 0)

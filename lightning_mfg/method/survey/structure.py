"""A look at a game's own functions before training, which sets the frame of the local paths.

It reads numbers back from the device, as no iteration does.
"""

import torch
from torch import Tensor

from lightning_mfg.method.networks.edges import find_jumps
from lightning_mfg.method.networks.frame import LOCAL_FROM, NEIGHBOURS, Frame, Layout
from lightning_mfg.method.networks.scales import Scales, gradient_of
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.method.survey.couplings import common_axes, largest_entries, neighbours, off_diagonal_share
from lightning_mfg.method.survey.site import STEP, Site
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

_HESSIANS, _HELD_OUT = 12, 3
_ROWS = 256
_LEAST_BEND = 0.02  # The share of a slope's change that is not linear, below which a game is quadratic.
_SEPARATE = 0.25  # Axes serve if they leave less than this share of the bends off the diagonal.
_LOCAL = 0.7  # The share of a row's bend that three entries must hold, for a series to be of use.
_LEAST_SHARE = 0.05  # Of the typical slope, for an axis on which the costs do not depend.
_OWN_AXIS = 0.9  # A control has an axis of its own if that takes this share of its effect.


@torch.no_grad()
def survey(
    frame: Frame,
    game: PlacedGame,
    crowd: Crowd,
    scales: Scales,
    t: Tensor,
    z: Tensor,
    u: Tensor,
    steered: bool,
    ranks: Ranks,
) -> None:
    """From states z at times t on the first crowd's paths, and controls u inside the bounds."""
    dim, middle = game.state_dim, len(z) // 2
    site = Site(game, crowd, scales, t[middle], z[middle], u[middle])
    frame.centre.copy_(scales.state_centre)
    frame.spread.copy_(scales.state)
    frame.control.copy_(scales.control)
    x = (z[torch.randperm(len(z))[:32]] - site.z) / scales.state
    slopes = site.slopes(x)[0].square().mean(0).sqrt()
    frame.slope.copy_(slopes.square().mean().sqrt().clamp_min(1e-3 * scales.value / dim))
    frame.moving.copy_(site.moves(x, 0.2 * torch.randn_like(site.rest(x))).ne(0).any(0))
    layout, flat = _roughness(frame, site, z), _flat(site)
    layout = layout._replace(
        bent=layout.rough or flat or game.control_bounds is not None or _bends(site, x),
        # The residual's slope does not see a jump in it. In few dimensions, the residual itself is enough.
        sloped=_twice_differentiable(site) and not (layout.rough_running and dim < LOCAL_FROM),
        risky=_risky(site),
        flat=flat,
        enveloped=bool(frame.envelope.coefficients.any()),
        steered=steered,
    )
    if dim >= LOCAL_FROM:
        if layout.bent and not layout.rough and (counting := _counting(site, t, z, u)) is not None:
            frame.focus.zero_()[counting, torch.arange(len(counting))] = 1
            layout = layout._replace(focused=True)
        else:
            layout = _states(frame, site, z, slopes, layout)
        layout = _controls(frame, site, layout)
    if frame.whitening:
        for _ in range(3):
            frame.whitening.follow(scales.standard(z), ranks, 1.0)
    frame.flags.copy_(torch.tensor(layout))
    ranks.follow_first(list(frame.buffers()))
    frame.read_layout()


def _states(frame: Frame, site: Site, z: Tensor, slopes: Tensor, layout: Layout) -> Layout:
    """Give the frame axes of its own, or else neighbours. `slopes` has the size of the costs' along each."""
    if len(frame.directions) and layout.bent and (axes := _axes(site, z)) is not None:
        spreads = (frame.standard(z) @ axes.T).std(0)
        frame.directions.copy_(axes / spreads.clamp_min(0.5 * axes.norm(dim=1))[:, None])
        return layout._replace(turned=True, series=True)
    frame.neighbours.copy_(neighbours([site.curvature, site.flow], len(slopes), NEIGHBOURS, z))
    coupled = (frame.neighbours != torch.arange(len(slopes), device=z.device)).any(1)
    layout = layout._replace(neighbours=int(coupled.sum()), series=layout.bent and _bends_locally(site, z))
    slopes = torch.cat([slopes[None], slopes[frame.neighbours] / 2]).amax(0)
    frame.shares.copy_((slopes / slopes.square().mean().sqrt()).nan_to_num(1).clamp_min(_LEAST_SHARE))
    return layout


@torch.enable_grad()
def _counting(site: Site, t: Tensor, z: Tensor, u: Tensor) -> Tensor | None:
    """The coordinates on which a cost depends, or the moves of such a one, if they are few."""
    game, scales, rows = site.game, site.scales, torch.randperm(len(z))[:_ROWS]
    z = (z[rows] + 3 * game.rand(len(rows), 1) * torch.randn_like(z[rows]) * scales.state).requires_grad_()
    point = t[rows], z, u[rows] + 0.2 * scales.control * torch.randn_like(u[rows]), site.crowd
    counting = torch.zeros_like(z[0], dtype=torch.bool)
    while counting.sum() < LOCAL_FROM:
        shock = game.shock(game.diffusion(*point), game.randn(len(z), game.noise_dim))
        moves = ((game.drift(*point) + shock) * torch.randn_like(z))[:, counting].sum(1)
        total = game.running_cost(*point) + game.terminal_cost(z, site.crowd) + moves
        found = gradient_of(total.sum(), z).nan_to_num(0).ne(0).any(0)
        if not (found & ~counting).any():
            return counting.nonzero()[:, 0] if counting.any() else None
        counting = counting | found
    return None


def _controls(frame: Frame, site: Site, layout: Layout) -> Layout:
    """Give each control the axis that it moves, or else a mix of all."""
    dim = site.game.state_dim
    places, effects = largest_entries(site.effect, dim, 1, site.z)
    frame.anchors.copy_(places[:, 0])
    whole = site.effect(2 * torch.randint(2, (16, dim)).to(site.z) - 1).square().mean(0)
    spread_out = bool(effects.square().sum() < _OWN_AXIS * whole.sum())
    if mixed := len(frame.directions) > 0 and (layout.turned or spread_out):
        frame.mix.copy_(_mix(site, frame.directions))
    return layout._replace(mixed=mixed, in_order=frame.anchors.tolist() == list(range(dim)))


def _roughness(frame: Frame, site: Site, z: Tensor) -> Layout:
    """Whether the costs or the drift jump near the crowd. The frame gets the terminal cost's jumps."""
    game, crowd, rows = site.game, site.crowd, max(16, min(256, 2**15 // z.shape[1]))
    x = frame.standard(z[torch.randint(len(z), (rows,))])
    x = x + 2 * game.rand(rows, 1) * torch.randn_like(x)

    def terminal(x: Tensor) -> Tensor:
        return game.terminal_cost(frame.centre + frame.spread * x, crowd)

    def running(x: Tensor) -> Tensor:
        point = (site.t, frame.centre + frame.spread * x, site.u.expand(len(x), -1), crowd)
        return game.running_cost(*point) + (game.drift(*point) * (frame.slope / frame.spread)).sum(1)

    jumps, sizes = find_jumps(terminal, x)
    if len(jumps):
        frame.jump.copy_(sizes.mean() / 2)
        frame.slope.clamp_(min=frame.jump / z.shape[1] ** 0.5)
        sigma = game.diffusion(site.t, z[:64], site.u.expand(len(z[:64]), -1), crowd)
        shocks = game.shock(sigma, game.randn(len(z[:64]), game.noise_dim)) * game.horizon**0.5
        frame.edges.measure(terminal, jumps[jumps.norm(dim=1).argsort()], shocks / frame.spread)
    return Layout(rough_running=len(find_jumps(running, x)[0]) > 0, rough_terminal=len(jumps) > 0)


@torch.enable_grad()
def _twice_differentiable(site: Site) -> bool:
    """Whether torch can train on the game's slopes, for which it goes backwards through its own gradients."""
    x, a, weight = (torch.zeros_like(y).requires_grad_() for y in (site.z, site.u, site.z))
    point = site.point(x, a)
    total = (site.moves(x, a) * weight).sum() + site.game.terminal_cost(point[1], site.crowd) @ weight[:, 0]
    try:
        slopes = torch.autograd.grad(total, [x, a], create_graph=True, materialize_grads=True)
        gradient_of(torch.cat(slopes, 1).sum(), weight)
    except RuntimeError:
        return False
    return True


def _risky(site: Site) -> bool:
    a = 0.2 * torch.randn_like(site.u)
    sigmas = [site.game.diffusion(*site.point(torch.zeros_like(site.z), side * a)) for side in (-1, 1)]
    return not torch.equal(*map(torch.as_tensor, sigmas))


def _flat(site: Site) -> bool:
    """Whether the controls cost nothing: their slope does not change with them, and they leave σ alone."""
    a = torch.randn(8, site.game.control_dim).to(site.z)
    still = a.new_zeros(len(a), site.game.state_dim)
    costs = [site.game.running_cost(*site.point(still, side * a)) for side in (-0.2, 0, 0.2)]
    bend = (costs[0] + costs[2] - 2 * costs[1]).abs().amax()
    return bool(bend <= 8 * torch.finfo(a.dtype).eps * torch.stack(costs).abs().amax()) and not _risky(site)


def _bends(site: Site, x: Tensor) -> bool:
    """Whether the slopes or the moves, half way between two points, differ from the mean of those at them."""
    a = torch.randn_like(site.rest(x))
    x, a = (torch.cat([y, y.roll(1, 0), (y + y.roll(1, 0)) / 2]) for y in (x, a))
    for field in (*site.slopes(x, a), site.moves(x, a)):
        one, other, between = field.chunk(3)
        rounding = 100 * torch.finfo(x.dtype).eps * between.norm()
        if not (one + other - 2 * between).norm() <= _LEAST_BEND * (one - other).norm() + rounding:
            return True
    return False


def _bends_locally(site: Site, z: Tensor) -> bool:
    """Whether most rows of the Hessian's change have most of it in a few entries, if they change at all."""
    others = [site.moved(place) for place in z[torch.randperm(len(z))[:2]]]

    def change(x: Tensor) -> Tensor:
        return others[0].curvature(x) - others[1].curvature(x)

    probes = 2 * torch.randint(2, (32, z.shape[1])).to(z) - 1
    whole, own = change(probes).square().mean(0), site.curvature(probes).square().mean(0)
    found = largest_entries(change, z.shape[1], 3, z)[1].square().sum(1)
    changing = whole > _LEAST_BEND**2 * own
    return not changing.any() or bool((found / whole)[changing].median() > _LOCAL)


def _axes(site: Site, z: Tensor) -> Tensor | None:
    """Axes (d, d) along which the game is a sum of functions of one coordinate, if not the state's own."""
    eye, hessians = torch.eye(z.shape[1]).to(z), []
    for place in z[torch.randperm(len(z))[:_HESSIANS]]:
        hessians.append(site.moved(place).curvature(eye).double().cpu())
    stack = torch.stack(hessians)
    bends = (stack + stack.mT).diff(dim=0)
    if not bends.norm() > _LEAST_BEND * stack.norm() or (own := off_diagonal_share(bends)) < _LEAST_BEND:
        return None
    axes = torch.linalg.pinv(common_axes(bends[_HELD_OUT:]))
    axes = axes / axes.norm(dim=1, keepdim=True)
    back = torch.linalg.pinv(axes)
    left = off_diagonal_share(back.T @ bends[: _HELD_OUT - 1] @ back)
    return axes.to(z) if left < min(_SEPARATE, own / 2) else None


def _mix(site: Site, directions: Tensor) -> Tensor:
    """The Newton step in the controls that a unit slope along each axis asks for, up to a common factor."""
    eye = torch.eye(site.game.control_dim).to(directions)
    still = directions.new_zeros(len(eye), len(directions))
    curvature = site.slopes(still, STEP * eye)[1] - site.slopes(still, -STEP * eye)[1]
    sizes, basis = torch.linalg.eigh(curvature + curvature.T)
    sizes = sizes.abs().clamp_min(1e-2 * sizes.abs().median() + 1e-20)
    mix = site.effect(directions) @ basis * (sizes.min() / sizes) @ basis.T
    return mix / mix.square().sum(0).mean().sqrt().clamp_min(1e-20)

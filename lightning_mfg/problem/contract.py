"""The check of a game before any training, so that the solver can trust what the game returns."""

from collections.abc import Mapping

import torch
from torch import Tensor

from lightning_mfg.problem.constant_contract import check_constant
from lightning_mfg.problem.domain_contract import check_domain, check_no_end, check_starts_inside
from lightning_mfg.problem.dropped import require_whole
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.gradients import check_slopes
from lightning_mfg.problem.magnitudes import require_in_range
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.precision import without_tf32
from lightning_mfg.problem.probe import Probe, Rows, inputs_of, methods_of, same_draws, unlike_sizes
from lightning_mfg.problem.results import call, require_finite, require_tensor, title

_SIZES = (1.0, 1e-3, 1e-6)  # Of the trial controls: in small units a control of 1 may overflow.
_ROWS_PER_SECTOR = 16
_MIXING = {
    "t": "t is (n, 1), one time per row, and population differs by row too: do not take t[0], t.mean() or "
    "population.mean[0].",
    "z": "Look for a sum, mean or norm with no dim=-1, or an (n,) that meets an (n, 1). The rows are not the "
    "crowd: use population.mean or population.expect.",
    "u": "Look for a sum, mean or norm with no dim=-1, or an (n,) that meets an (n, 1). The rows are not the "
    "crowd: use population.control_mean.",
}
_DETACHED = "Compute it with torch alone: no .detach(), .item(), numpy, torch.tensor(...) or torch.no_grad()."


@without_tf32()
def check_game(game: PlacedGame) -> None:
    """Raise an `InputError` if the game breaks its contract. Torch's random state is left as it was.

    Slopes in z that autograd misses, and that differences can supply, go into `game.unseen`.
    """
    require_whole(game.original)
    if game.device.type == "meta":
        return  # It holds no values to check.
    with same_draws(game), torch.inference_mode(False), torch.enable_grad():
        _seed(game)
        require_in_range(game)
        _check_starts(game)
        check_starts_inside(game)
        check_no_end(game)
        probe = _finite_probe(game)
        for method in methods_of(game.original):
            check_constant(probe, method)
            _check_rows(probe, method)
            _check_gradient(probe, method, "z")
        check_domain(probe)
        _check_control(probe)
        _check_guess(game, probe.rows.t)
        _check_landmarks(game)
        game.unseen = check_slopes(probe)


def _seed(game: PlacedGame) -> None:
    torch.default_generator.manual_seed(0)
    if game.device.type == "cuda":
        torch.cuda.default_generators[game.device.index or 0].manual_seed(0)


def _check_starts(game: PlacedGame) -> None:
    name = title(game, "sample_initial")

    def draw(n: int) -> Tensor:
        z = require_tensor(name, call(game, "sample_initial", n=n), [(n, game.state_dim)], "n states")
        require_finite(name, z, "Look for a log, a root or a division of a random draw.")
        return z.clone()

    draw(unlike_sizes(game)[0])
    with same_draws(game):
        first = draw(64)
    if not torch.equal(first, draw(64)):
        raise InputError(
            f"{name} returned other states from the same seed, expected the same: a run could not be "
            "repeated. Draw with torch's global generator (torch.randn, torch.rand), not numpy's or your own."
        )
    if (first != first[0]).any() and all(torch.equal(first, draw(64)) for _ in range(3)):
        raise InputError(
            f"{name} returned the same states in every call, expected fresh draws. Use torch's global "
            "generator and do not seed it; from data, take data[torch.randint(len(data), (n,))]."
        )


def _finite_probe(game: PlacedGame) -> Probe:
    """The first probe on which all results are finite. If there is none, the fault of the plainest."""
    faults = []
    for jitter in (True, False):
        for size in _SIZES:
            probe = Probe(game, size, jitter)
            try:
                for method in methods_of(game.original):
                    for rows in (probe.rows, probe.others):
                        require_finite(
                            title(game, method),
                            probe.output(method, rows),
                            "Look for a log, a root, a division or an overflow; keep u where the game is "
                            "defined with control_bounds, and z with .clamp().",
                            " for states from sample_initial",
                        )
                return probe
            except Exception as fault:  # A game may also refuse a state or a control by raising.
                faults.append(fault)
    raise faults[len(_SIZES)]


def _differs(a: Tensor, b: Tensor, share: float = 0.0) -> Tensor:
    """The rows that differ by more than rounding, and than a share of the rows' range."""
    slack = 16 * torch.finfo(a.dtype).eps * a.abs().amax(0) + share * (a.amax(0) - a.amin(0))
    return (((a - b).abs() > slack) & b.isfinite()).any(1)


def _check_rows(probe: Probe, method: str) -> None:
    """A row's result must stay as it is when other rows change."""
    name, rows = title(probe.game, method), probe.rows
    base = probe.output(method, rows)
    if _differs(base, probe.output(method, rows), 1e-4).any():
        raise InputError(
            f"{name} returned two results for the same input, expected one. Do not change the game's "
            "attributes in it, and leave randomness to diffusion."
        )
    odd = torch.arange(len(base), device=base.device) % 2 == 1
    for key in inputs_of(method):
        for kept in (odd, ~odd):
            mixed = torch.where(kept[:, None], getattr(rows, key), getattr(probe.others, key))
            if _differs(base, probe.output(method, rows._replace(**{key: mixed})), 1e-4)[kept].any():
                fault = "treats t as one number" if key == "t" else "mixes rows"
                raise InputError(
                    f"{name} {fault}: one row's result changed with the {key} of other rows, expected each "
                    f"row to depend on its own alone. {_MIXING[key]}"
                )


def _slope(probe: Probe, method: str, rows: Rows, key: str) -> Tensor | None:
    """The gradient of a random mix of the result's components, or None where there is no path at all."""
    x = getattr(rows, key).clone().requires_grad_()
    result = probe.output(method, rows._replace(**{key: x}))
    if not result.requires_grad:
        return None
    try:
        return torch.autograd.grad(result, x, 1 + torch.rand_like(result), allow_unused=True)[0]
    except RuntimeError as error:
        raise InputError(
            f"{title(probe.game, method)} has no gradient in {key}, expected one. Avoid in-place operations "
            f"on its intermediate results. Torch says: {str(error).splitlines()[0].split(': [')[0]}"
        ) from error


def _check_gradient(probe: Probe, method: str, key: str) -> Tensor | None:
    """Components with no gradient must not move the result. A small nudge lets steps and indicators by."""
    rows, slope = probe.rows, _slope(probe, method, probe.rows, key)
    x, other = getattr(rows, key), getattr(probe.others, key)
    flat = torch.ones_like(x[0], dtype=torch.bool) if slope is None else (slope == 0).all(0)
    if flat.any():
        base, half, whole = (
            probe.output(method, rows._replace(**{key: torch.where(flat, x.lerp(other, share), x)}))
            for share in (0.0, 1e-3, 2e-3)
        )
        # Among thousands of components some jump under any nudge, but not evenly over its two halves.
        even = (whole - 2 * half + base).abs() < 0.2 * (whole - base).abs()
        if _differs(base, torch.where(even, whole, base)).sum() > len(x) / 2:
            raise InputError(
                f"{title(probe.game, method)} returned a result that depends on {key} but has no gradient in "
                f"it, expected one: the solver learns by that gradient. {_DETACHED}"
            )
    return slope


def _check_control(probe: Probe) -> None:
    game, rows = probe.game, probe.rows
    controlled = [method for method in methods_of(game.original) if "u" in inputs_of(method)]
    slopes = {method: _check_gradient(probe, method, "u") for method in controlled}
    for method, slope in slopes.items():
        if slope is not None and not slope.isfinite().all():
            raise InputError(
                f"{title(game, method)} has a gradient in u that is not finite, expected a finite one. Look "
                "for a root at 0, or a torch.where whose unused branch is not finite: clamp its argument."
            )
    if all(slope is None for method, slope in slopes.items() if method != "running_cost"):
        raise InputError(
            f"{title(game, 'drift')} and diffusion returned results with no gradient in u, expected the "
            f"control to move the state. Use u in one of them (0 * u, if it is not meant to). {_DETACHED}"
        )
    # A control may saturate or have a dead zone, so other sizes are tried before it is called lost.
    if game.options.discrete:  # A control may act in one sector alone.
        probe = Probe(game, probe.size, probe.jitter, _ROWS_PER_SECTOR * game.space.sectors + 1)
        rows = probe.rows
    used = [method for method, slope in slopes.items() if slope is not None]
    reached = torch.zeros(game.control_dim, dtype=torch.bool, device=game.device)
    stepped = "drift" in used
    for size in (None, *_SIZES, 1e3, 1e6):
        trial = rows if size is None else rows._replace(u=probe.controls(len(rows.u), size))
        for method in used:
            slope = _slope(probe, method, trial, "u")
            if slope is not None:
                reached |= (slope != 0).any(0)
                stepped &= method != "drift" or not slope.any()
        if reached.all() and not stepped:
            return
    swapped = rows._replace(u=rows.u.roll(1, 0))
    if stepped and _differs(probe.output("drift", rows), probe.output("drift", swapped)).any():
        raise InputError(
            f"{title(game, 'drift')} returned a result that jumps with u and has a zero gradient, expected a "
            "slope. For sign, round or a comparison use u itself with control_bounds, or torch.tanh."
        )
    if not reached.all():
        unused = game.options.column("u", int((~reached).nonzero()[0]))
        raise InputError(
            f"No gradient reaches {unused} from {title(game, 'drift')}, diffusion or running_cost, expected "
            "each component of the control to act. Use it, or lower control_dim."
        )


def _check_guess(game: PlacedGame, t: Tensor) -> None:
    name, guess = title(game, "initial_guess"), call(game, "initial_guess", t=t)
    if guess is not None:
        require_tensor(name, guess, [(len(t), game.state_dim)], "one state for each row's time")
        require_finite(name, guess, "Mend it, or delete the method: it is optional.")


def _check_landmarks(game: PlacedGame) -> None:
    name, marks, d = title(game, "landmarks"), call(game, "landmarks"), game.state_dim
    if not isinstance(marks, Mapping) or not all(isinstance(key, str) for key in marks):
        raise InputError(
            f"{name} returned a {type(marks).__name__}, expected a dict from names (strings) to tensors, "
            "such as {'door': torch.tensor([1.0, 0.0])}."
        )
    for key, mark in marks.items():
        try:
            points = torch.as_tensor(mark)
            fits = points.ndim in (1, 2) and points.shape[-1] == d and points.numel() > 0
            got = f"shape {tuple(points.shape)}"
        except (TypeError, ValueError, RuntimeError):
            fits, got = False, f"a {type(mark).__name__}"
        if not fits:
            raise InputError(
                f"{name} returned {got} for {key!r}, expected a tensor: a point ({d},) or a path (k, {d}). "
                "Give every component of the state."
            )
        require_finite(name, points, "Mend it, or leave it out.", f" for {key!r}")

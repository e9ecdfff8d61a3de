"""Autograd's slopes held against differences, to find a term that it cannot see beside others that it can.

Along a line from each row, the rise of a method over an interval is compared with the mean of autograd's
slopes at its ends. A hidden smooth term leaves the same gap, per unit of length, on intervals of every
length. Nothing honest does: the gap of a jump or of rounding grows as the interval shrinks, a kink lies in
one interval only, and the gap of curvature falls with the square of the length.
"""

import math
import warnings
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.problem.differences import Unseen
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.probe import Probe, Rows, inputs_of, methods_of
from lightning_mfg.problem.results import title

_ROWS, _FEWEST_ROWS = 23, 3
# The intervals' lengths, as shares of the way to another row. They follow each other, and do not overlap.
_LENGTHS = {torch.float64: (1e-6, 1e-5, 1e-4, 1e-3, 1e-2), torch.float32: (1e-4, 4e-4, 2e-3, 1e-2, 4e-2)}
_SAME_GAP = 0.25
_MOST_SWING = (
    0.02,
    0.1,
    0.5,
)  # Of autograd's slope over the three shortest intervals, as a share of the gap.
# A hidden slope under this share of the visible one moves the control by less than the solver's own error.
_LEAST_SHARE = 1e-3
_LEAST_SHARE_IN_GUESSED_UNITS = 2e-2
_MOST_NAMED = 16  # Beyond this many components with a hidden term, all are taken to have one.
_FALSE_LEADS = 3
_FIX = "Compute every term with torch alone: no .detach(), .item(), numpy, scipy or torch.no_grad()."


class _Trial(NamedTuple):
    """Lines from `rows` towards `others`, and the smallest share of a slope that counts on them."""

    rows: Rows
    others: Rows
    least_share: float = _LEAST_SHARE


class _Finding(NamedTuple):
    """A component with a hidden term, and at one row the two slopes in it."""

    column: int
    by_autograd: float
    by_differences: float


def check_slopes(checked: Probe) -> dict[str, Unseen]:
    """Raise for a hidden term in u, or in the terminal cost: the control would be wrong.

    One in the z of another method is given back, with a warning, for differences to take autograd's place.
    """
    game, unseen = checked.game, {}
    with warnings.catch_warnings(action="ignore"):  # The game's own, about points that are only tried.
        probe = _most_precise(checked)
        trials = {"u": list(_control_trials(probe)), "z": list(_state_trials(probe))}
    for method in methods_of(game.original):
        # The solver needs no slope in z of an exit cost, and can do without that of the jumps.
        keys = ("u",) if method in ("jumps", "exit_cost") else ("u", "z")
        for key in (key for key in keys if key in inputs_of(method)):
            fatal = key == "u" or method == "terminal_cost"
            found = _findings(probe, method, key, trials[key], 1 if fatal else _MOST_NAMED + 1)
            if not found:
                continue
            fault = _fault(game, method, key, found[0])
            if fatal:
                raise InputError(f"{fault} The solver learns by that gradient. {_FIX}")
            columns = sorted({finding.column for finding in found})
            columns = columns if len(columns) <= _MOST_NAMED else list(range(game.state_dim))
            unseen[method] = Unseen(columns, probe.rows.z.std(0)[columns].tolist())
            warnings.warn(
                f"{fault} The solver takes that slope by differences, which costs {2 * len(columns):,} more "
                f"calls each time. {_FIX}",
                stacklevel=2,
            )
    return unseen


def _fault(game: PlacedGame, method: str, key: str, finding: _Finding) -> str:
    slopes = ""
    if method.endswith("cost"):  # The others' slopes are those of a mix of their components.
        slopes = f": at one point autograd gives {finding.by_autograd:.4g}"
        slopes += f", and differences {finding.by_differences:.4g}"
    column = game.options.column(key, finding.column)
    return f"{title(game, method)} has a term in {column} that its gradient in {key} leaves out{slopes}."


def _most_precise(checked: Probe) -> Probe:
    """In double precision, which shows a small term among thousands, unless the game cannot run in it."""
    try:
        game = PlacedGame(checked.game.original, checked.game.device, torch.float64)
        probe = Probe(game, checked.size, checked.jitter, _ROWS)
        for method in methods_of(game.original):
            probe.output(method, probe.rows)
    except Exception:
        return Probe(checked.game, checked.size, checked.jitter, _ROWS)
    return probe


def _control_trials(probe: Probe) -> Iterator[_Trial]:
    """The probe's controls; and where the game's units are far from theirs, controls in those."""
    game, rows, others = probe.game, probe.rows, probe.others
    yield _Trial(rows, others)
    try:
        u = rows.u.clone().requires_grad_()
        spread = rows.z.std(0)
        moves = game.horizon * probe.output("drift", rows._replace(u=u))[:, spread > 0] / spread[spread > 0]
        (slope,) = torch.autograd.grad(moves, u, torch.randn_like(moves))
    except Exception:
        return
    reach = slope.square().mean(0).rsqrt()  # What moves the state by its spread within the horizon.
    reach = torch.where(reach.isfinite(), reach, probe.size)
    if (reach / probe.size).log10().abs().max() > 1:
        resized = (part._replace(u=probe.controls(_ROWS, reach)) for part in (rows, others))
        yield _Trial(next(resized), next(resized), _LEAST_SHARE_IN_GUESSED_UNITS)


def _state_trials(probe: Probe) -> Iterator[_Trial]:
    """The initial states, and states further out, where agents may come later."""
    yield _Trial(probe.rows, probe.others)

    def later(rows: Rows) -> Rows:
        move = rows.t * probe.output("drift", rows) + rows.t.sqrt() * probe.output("diffusion", rows)
        if probe.game.options.common_noise_dim:
            move = move + rows.t.sqrt() * probe.output("common_diffusion", rows)
        return rows._replace(z=rows.z + 2 * move + (rows.z - rows.z.mean(0)))

    try:
        trial = _Trial(later(probe.rows), later(probe.others))
    except Exception:
        return
    yield trial


def _findings(probe: Probe, method: str, key: str, trials: list[_Trial], most: int) -> list[_Finding]:
    found: dict[int, _Finding] = {}
    for trial in trials:
        try:
            with warnings.catch_warnings(action="ignore"):
                for finding in _Lines(probe, method, key, trial).search():
                    found.setdefault(finding.column, finding)
                    if len(found) == most:
                        return list(found.values())
        except Exception:  # A game may refuse points that training would never give it.
            continue
    return list(found.values())


class _Lines:
    """One method along a line from each row, in any run of one argument's components."""

    def __init__(self, probe: Probe, method: str, key: str, trial: _Trial) -> None:
        self.probe, self.method, self.key, self.trial = probe, method, key, trial
        game, start, end = probe.game, getattr(trial.rows, key), getattr(trial.others, key)
        # Off the rows themselves, which may sit exactly on a kink, as whole numbers do.
        self.start, self.way = start.lerp(end, 0.02 + 0.05 * game.rand(*start.shape)), end - start
        self.lengths = start.new_tensor(_LENGTHS[game.dtype])[:, None]
        here = probe.output(method, trial.rows).nan_to_num(0, 0, 0)
        self.weights = torch.ones_like(here[0])
        if not method.endswith("cost"):  # The components have units of their own, and none may drown another.
            there = probe.output(method, trial.rows._replace(**{key: end})).nan_to_num(0, 0, 0)
            change = (there - here).abs().mean(0) + 1e-6 * here.abs().mean(0)
            self.weights = torch.where(change > 0, (1 + game.rand(len(change))) / change, 0)
        self.base = self._at(self.start)
        self.visible = (self.base[1] * self.way).nan_to_num(0, 0, 0).abs().mean(0)

    def search(self) -> Iterator[_Finding]:
        """Halve the components while a gap shows, and give each single one in which it is certain."""
        width = self.start.shape[1]
        budget = allowance = 2 * _FALSE_LEADS * (1 + math.ceil(math.log2(width)))
        waiting = [(0, width)]
        while waiting and budget:
            (first, last), budget = waiting.pop(), budget - 1
            gaps, counts, slopes = self._gaps(first, last)
            if last - first == 1:
                if finding := self._confirm(first, gaps, counts, slopes):
                    budget = allowance
                    yield finding
            # Among many components, the long intervals all hold jumps and kinks. Any two lengths will do.
            elif (_alike(gaps[1:], gaps[:-1]) & counts[1:] & counts[:-1]).any(0).sum() >= _FEWEST_ROWS:
                waiting += [((first + last) // 2, last), (first, (first + last) // 2)]

    def _confirm(self, column: int, gaps: Tensor, counts: Tensor, slopes: Tensor) -> _Finding | None:
        # The shortest interval is left out: a term that was computed in single precision is rough on it.
        gap = gaps[1:].median(0).values
        # A wave much shorter than the intervals leaves gaps that may be alike by chance. Its slope swings.
        swings = slopes[:4].diff(dim=0).abs() / gap.abs()
        steady = (swings < swings.new_tensor(_MOST_SWING)[:, None]).all(0)
        sure = (_alike(gaps[1:], gap) & counts[1:]).all(0) & steady
        if sure.sum() < _FEWEST_ROWS:
            return None
        row = int(torch.where(sure, gap.abs(), 0).argmax())
        slope, way = slopes[2, row], self.way[row, column]
        return _Finding(column, float(slope / way) + 0.0, float((slope + gap[row]) / way))

    def _gaps(self, first: int, last: int) -> tuple[Tensor, Tensor, Tensor]:
        """By interval and row: the gap in slope, and whether it counts; and the slopes at the ends."""
        way = torch.zeros_like(self.way)
        way[:, first:last] = self.way[:, first:last]
        points = [self.start, *(self.start + share * way for share in accumulate(self.lengths[:, 0]))]
        answers = [self.base, *map(self._at, points[1:])]
        results = torch.stack([result for result, _ in answers])
        gradients = torch.stack([gradient[:, first:last] for _, gradient in answers])
        steps = torch.stack([point[:, first:last] for point in points]).diff(dim=0)  # As they were rounded.
        rises = results.diff(dim=0) @ self.weights
        gaps = (rises - ((gradients[1:] + gradients[:-1]) / 2 * steps).sum(2)) / self.lengths
        rounding = 4 * torch.finfo(way.dtype).eps * (results[0].abs() @ self.weights)
        least = (self.trial.least_share * self.visible[first:last].min()).maximum(rounding / self.lengths)
        # A result that does not move is a stair, or is lost beside a large constant: it hides no term.
        counts = (gaps.abs() > least) & (rises.abs() > rounding)
        return gaps, counts, (gradients * way[:, first:last]).sum(2)

    def _at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The result, and the gradient of the mix of its components."""
        x = x.clone().requires_grad_()
        result = self.probe.output(self.method, self.trial.rows._replace(**{self.key: x}))
        if not result.requires_grad:
            return result, torch.zeros_like(x)
        (gradient,) = torch.autograd.grad(result, x, self.weights.expand_as(result), materialize_grads=True)
        return result.detach(), gradient


def _alike(a: Tensor, b: Tensor) -> Tensor:
    return (a - b).abs() < _SAME_GAP * b.abs()

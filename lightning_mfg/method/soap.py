"""SOAP: Adam, run in the eigenbases of each weight matrix's gradient covariances.

The algorithm is that of Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam" (2024).
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.method.replay.replay import Replay
from lightning_mfg.method.stepper import Stepper
from lightning_mfg.problem.precision import full_precision

_CLIP, _NORM_DECAY = 3.0, 0.95


class Soap(Stepper):
    """Each gradient is first clipped at three times its running norm, and divided by that norm.

    Without the division, the huge gradients of a wrong first guess would stay in Adam's variance, and all but
    stop the training for a thousand steps.

    Args:
        longest_side: A side of a matrix that is longer than this is not rotated. With 0 this is Adam.
        decays: Weights that decay, with their rate relative to the learning rate, which each step reads.
        momentum: Adam's β₁.

    Attributes:
        memory: The steps over which variances and covariances are averaged.
        refresh_every: The iterations between two refreshes of the bases. Up to the first, each has one.
    """

    _length = 3.0  # Adam's ratio is clipped there.

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float,
        longest_side: int,
        maximize: bool = False,
        decays: Sequence[tuple[list[Tensor], Callable[[], Tensor | float]]] = (),
        momentum: float = 0.9,
        separate_rows: Sequence[Tensor] = (),
    ) -> None:
        super().__init__(params, {"lr": lr, "longest_side": longest_side, "maximize": maximize, "steps": 0})
        self.decays = [(weights, rate) for weights, rate in decays if weights]
        self.momentum, self.separate_rows = momentum, set(separate_rows)
        self.memory, self.refresh_every = 100, 20
        self._steps, self._refreshes = torch.zeros_like(self.rate), Replay(self.rate.device)

    def state_dict(self) -> dict[str, Any]:
        self.param_groups[0]["steps"] = int(self._steps)
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._steps.fill_(self.param_groups[0]["steps"])

    @torch.no_grad()
    def maintain(self, iterations: int) -> None:
        if iterations <= self.refresh_every or iterations % self.refresh_every == 0:
            states = [self.state[weight] for weight in self.param_groups[0]["params"] if weight in self.state]

            def refresh() -> dict[str, Tensor]:
                _refresh(states)
                return {}

            with full_precision(self.rate.device):
                self._refreshes(refresh, lambda: [id(state) for state in states])

    def _updates(self, weights: list[Tensor], gradients: list[Tensor], rate: Tensor) -> list[Tensor]:
        states, keep, steps = [self.state[x] for x in weights], 1 - 1 / self.memory, self._steps.add_(1)
        for weight, state in zip(weights, states, strict=True):
            if not state:
                _start(state, weight, self.param_groups[0]["longest_side"], weight in self.separate_rows)
        gradients = _normalised(gradients, states[0])
        momenta = [state["momentum"] for state in states]
        torch._foreach_lerp_(momenta, gradients, 1 - self.momentum)
        # As tensors, since a CPU would turn a number into one for each weight.
        kept, tiny = (rate.new_full((), x) for x in (keep, 1e-8))
        _observe(states, gradients, kept)
        variances = [state["variance"] for state in states]
        both = _rotated(states * 2, gradients + momenta)
        turned, turned_momenta = both[: len(states)], both[len(states) :]
        torch._foreach_mul_(variances, kept)
        torch._foreach_addcmul_(variances, turned, turned, 1 - keep)
        sizes = torch._foreach_sqrt(variances)
        torch._foreach_add_(sizes, tiny, alpha=1)
        # Adam's corrections for averages that began at zero.
        torch._foreach_mul_(sizes, self._length * (1 - self.momentum**steps) * (1 - kept**steps).rsqrt())
        ratios = torch._foreach_div(turned_momenta, sizes)
        torch._foreach_clamp_max_(ratios, 1)
        torch._foreach_clamp_min_(ratios, -1)
        for decaying, decay in self.decays:
            torch._foreach_mul_(decaying, 1 - rate * decay())
        return _rotated(states, ratios, back=True)


def _start(state: dict[str, Tensor], weight: Tensor, longest_side: int, separate_rows: bool) -> None:
    state["momentum"], state["variance"] = torch.zeros_like(weight), torch.zeros_like(weight)
    for side, length in zip(("left", "right"), weight.shape, strict=False):
        if weight.ndim <= 2 and 1 < length <= longest_side and not (separate_rows and side == "left"):
            state[f"{side}_covariance"] = weight.new_zeros(length, length)
            state[side] = torch.eye(length, device=weight.device, dtype=weight.dtype)


def _normalised(gradients: list[Tensor], state: dict[str, Tensor]) -> list[Tensor]:
    norms = torch.stack(torch._foreach_norm(gradients))
    if "norms" not in state:
        state["norms"] = torch.zeros_like(norms)
    usual = torch.where(state["norms"] > 0, state["norms"], norms)
    allowed = torch.minimum(norms, _CLIP * usual)
    torch.lerp(usual, allowed, 1 - _NORM_DECAY, out=state["norms"])
    factors = (allowed / norms / state["norms"]).masked_fill_(norms == 0, 0)
    return list(torch._foreach_mul(gradients, factors.unbind()))


def _products(lefts: list[Tensor], rights: list[Tensor]) -> Sequence[Tensor]:
    if lefts and hasattr(torch, "_foreach_mm"):  # It is private, so not every torch has it.
        return torch._foreach_mm(lefts, rights)
    return [left @ right for left, right in zip(lefts, rights, strict=True)]


def _columns(x: Tensor) -> Tensor:
    return x[:, None] if x.ndim == 1 else x


def _observe(states: list[dict[str, Tensor]], gradients: list[Tensor], keep: Tensor) -> None:
    covariances, lefts, rights = [], [], []
    for state, gradient in zip(states, gradients, strict=True):
        if "left" in state or "right" in state:
            pair = (matrix := _columns(gradient)), matrix.T
            for side, (left, right) in (("left", pair), ("right", pair[::-1])):
                if side in state:
                    covariances.append(state[f"{side}_covariance"])
                    lefts.append(left)
                    rights.append(right)
    if covariances:
        torch._foreach_mul_(covariances, keep)
        torch._foreach_add_(covariances, list(_products(lefts, rights)))


def _refresh(states: list[dict[str, Tensor]]) -> None:
    """One step of orthogonal iteration, for all sides of one length at once.

    Unlike an eigensolver, QR does not wait for the host.
    """
    alike = defaultdict(list)
    for state in states:
        for side in ("left", "right"):
            if side in state:
                alike[len(state[side])].append((state, side))
    for sides in alike.values():
        own = [state[side] for state, side in sides]
        bases, covariances = torch.stack(own), torch.stack([x[f"{side}_covariance"] for x, side in sides])
        traces = covariances.diagonal(0, 1, 2).sum(1).clamp_min(1e-30)
        images = torch.baddbmm(bases, covariances / traces[:, None, None], bases, beta=1e-7)
        orders = torch.linalg.vecdot(bases, images, dim=1).argsort(dim=1, descending=True, stable=True)
        turned = torch.linalg.qr(images.gather(2, orders[:, None].expand_as(images))).Q
        torch._foreach_copy_(own, turned.unbind())
        for (state, side), order in zip(sides, orders, strict=True):
            state["variance"].copy_(state["variance"].index_select(int(side == "right"), order))


def _rotated(states: list[dict[str, Tensor]], tensors: Sequence[Tensor], back: bool = False) -> list[Tensor]:
    """Each tensor in the eigenbases of its state, or with `back` out of them."""
    turned = list(tensors)
    rows = [number for number, state in enumerate(states) if "left" in state]
    bases = [states[number]["left"] if back else states[number]["left"].T for number in rows]
    for number, x in zip(rows, _products(bases, [_columns(turned[number]) for number in rows]), strict=True):
        turned[number] = x[:, 0] if tensors[number].ndim == 1 else x
    rows = [number for number, state in enumerate(states) if "right" in state]
    bases = [states[number]["right"].T if back else states[number]["right"] for number in rows]
    for number, x in zip(rows, _products([turned[number] for number in rows], bases), strict=True):
        turned[number] = x
    return turned

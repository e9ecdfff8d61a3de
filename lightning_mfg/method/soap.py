"""SOAP: Adam, run in the eigenbases of each weight matrix's gradient covariances.

The algorithm is that of Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam" (2024).
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.problem.precision import full_precision

_VARIANCE_DECAY, _COVARIANCE_DECAY = 0.99, 0.99
_REFRESH_EVERY = 20
_CLIP, _NORM_DECAY = 3.0, 0.95


class Soap(torch.optim.Optimizer):
    """Each gradient is first clipped at three times its running norm, and divided by that norm.

    Without the division, the huge gradients of a wrong first guess would stay in Adam's variance, and all but
    stop the training for a thousand steps.

    Args:
        longest_side: A side of a matrix that is longer than this is not rotated. With 0 this is Adam.
        decays: Weights that decay, with their rate relative to the learning rate, which each step reads.
        momentum: Adam's β₁.
    """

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

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        loss = None if closure is None else closure()
        for group in self.param_groups:
            with full_precision(group["params"][0].device):
                self._step(group)
        return loss

    def _step(self, group: dict[str, Any]) -> None:
        weights = [weight for weight in group["params"] if weight.grad is not None]
        steps = group["steps"] = group["steps"] + 1
        states = [self.state[weight] for weight in weights]
        if steps == 1:
            for weight, state in zip(weights, states, strict=True):
                _start(state, weight, group["longest_side"], weight in self.separate_rows)
        gradients = _normalised([weight.grad for weight in weights], states[0], steps)
        momenta, variances = ([state[name] for state in states] for name in ("momentum", "variance"))
        torch._foreach_lerp_(momenta, gradients, 1 - self.momentum)
        for gradient, state in zip(gradients, states, strict=True):
            _observe(state, gradient, refresh=steps <= _REFRESH_EVERY or steps % _REFRESH_EVERY == 0)
        turned = [_rotate(state, gradient) for gradient, state in zip(gradients, states, strict=True)]
        torch._foreach_mul_(variances, _VARIANCE_DECAY)
        torch._foreach_addcmul_(variances, turned, turned, 1 - _VARIANCE_DECAY)
        sizes = torch._foreach_sqrt(variances)
        torch._foreach_add_(sizes, 1e-8)
        ratios = torch._foreach_div([_rotate(state, state["momentum"]) for state in states], sizes)
        torch._foreach_clamp_max_(
            ratios, limit := 3 * (1 - self.momentum**steps) / (1 - _VARIANCE_DECAY**steps) ** 0.5
        )
        torch._foreach_clamp_min_(ratios, -limit)
        updates = [_rotate(state, ratio, back=True) for ratio, state in zip(ratios, states, strict=True)]
        rate = group["lr"] * (1 - _VARIANCE_DECAY**steps) ** 0.5 / (1 - self.momentum**steps)
        for decaying, decay in self.decays:
            torch._foreach_mul_(decaying, 1 - group["lr"] * decay())
        torch._foreach_add_(weights, updates, alpha=rate if group["maximize"] else -rate)


def _start(state: dict[str, Tensor], weight: Tensor, longest_side: int, separate_rows: bool) -> None:
    state["momentum"], state["variance"] = torch.zeros_like(weight), torch.zeros_like(weight)
    for side, length in zip(("left", "right"), weight.shape, strict=False):
        if weight.ndim <= 2 and 1 < length <= longest_side and not (separate_rows and side == "left"):
            state[f"{side}_covariance"] = weight.new_zeros(length, length)
            state[side] = torch.eye(length, device=weight.device, dtype=weight.dtype)


def _normalised(gradients: list[Tensor], state: dict[str, Tensor], steps: int) -> list[Tensor]:
    norms = torch.stack(torch._foreach_norm(gradients))
    usual = norms if steps == 1 else torch.where(state["norms"] > 0, state["norms"], norms)
    allowed = torch.minimum(norms, _CLIP * usual)
    state["norms"] = usual.lerp(allowed, 1 - _NORM_DECAY)
    factors = torch.where(norms == 0, 0, allowed / norms / state["norms"])
    return list(torch._foreach_mul(gradients, factors.unbind()))


def _observe(state: dict[str, Tensor], gradient: Tensor, refresh: bool) -> None:
    for axis, side in enumerate(("left", "right")):
        if side not in state:
            continue
        matrix = gradient.T if axis else gradient.view(len(gradient), -1)
        covariance = state[f"{side}_covariance"].addmm_(matrix, matrix.T, beta=_COVARIANCE_DECAY)
        if refresh:
            # One step of orthogonal iteration. Unlike an eigensolver, QR does not wait for the host.
            basis = state[side]
            image = covariance / covariance.trace().clamp_min(1e-30) @ basis + 1e-7 * basis
            order = (basis * image).sum(0).argsort(descending=True, stable=True)
            state["variance"].copy_(state["variance"].index_select(axis, order))
            state[side] = torch.linalg.qr(image.index_select(1, order)).Q.contiguous()


def _rotate(state: dict[str, Tensor], x: Tensor, back: bool = False) -> Tensor:
    if "left" in state:
        x = (state["left"] if back else state["left"].T) @ x
    if "right" in state:
        x = x @ (state["right"].T if back else state["right"])
    return x

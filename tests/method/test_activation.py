"""The value's nonlinear parts against autograd's own derivatives of them."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_mfg.method.networks.activation import SiLU, differentiated_twice, ridge_sum


def test_the_quick_silu_has_torchs_first_and_second_derivatives():
    x = torch.linspace(-6, 6, 25).double().requires_grad_()
    with differentiated_twice(True):
        torch.testing.assert_close(SiLU()(x), torch.nn.functional.silu(x), rtol=1e-15, atol=0)
        assert "Silu" not in SiLU()(x).grad_fn.name()
        assert torch.autograd.gradcheck(SiLU(), x) and torch.autograd.gradgradcheck(SiLU(), x)


@given(st.integers(0, 2**16), st.floats(0.01, 30))
def test_a_loss_on_values_and_slopes_has_the_same_gradients_as_by_autograd(seed, size):
    torch.manual_seed(seed)
    z = (size * torch.randn(5, 2).double()).requires_grad_()
    weights = [torch.randn(shape).double().requires_grad_() for shape in ((2, 3), (5, 3), (5, 3))]

    def gradients(quick):
        with differentiated_twice(quick):
            v = ridge_sum(SiLU()(z @ weights[0]), *weights[1:])
        (slope,) = torch.autograd.grad(v.sum(), z, create_graph=True)
        return v, slope, *torch.autograd.grad(v.square().sum() + slope.square().sum(), weights)

    torch.testing.assert_close(gradients(True), gradients(False))

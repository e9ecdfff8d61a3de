r"""TwoPopulations: two kinds of agent

Two groups start on opposite sides and head for each other's side. On the way, each is drawn to a mixture of
the two groups' means. A discrete component of the state that never changes says which group an agent is in.

Figure: Agents of the two kinds meet (left). The control of each kind half way through, learnt in colour and
exact in dashes (right).

## The model

The state is a position $x$ and a kind $i$, which is 0 or 1. With $m_j$ for the mean position of kind $j$,

$$
dX_t = u_t\,dt + \sigma\,dW_t, \qquad
f = \frac{u^2}{2} + \frac{\kappa_i}{2} \left(x - \sum_j M_{ij} m_j\right)^2, \qquad
g = \frac{(x - a_i)^2}{2}.
$$

Each kind starts as a Gaussian. The game and its constants are this project's.

## The independent answer

For each kind the value is $P_i x^2 / 2 + r_i x + s_i$, and the control is $-P_i x - r_i$. The coefficients
and the two means solve Riccati and linear equations, which `game.reference()` integrates with SciPy. Training
never reads it.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.TwoPopulations()
solution = mfg.solve(game)
exact = game.reference()

# Compare the two at every time step of 500 simulated agents.
torch.manual_seed(0)
paths = solution.simulate(500)
t, z = paths.t[:-1].repeat_interleave(500), paths.z[:-1].flatten(0, 1)
u, v = exact.control(t, z), exact.value(t, z)
errors = {
    "control": (solution.control(t, z) - u).norm() / u.norm(),
    "value": (solution.value(t, z) - v).abs().sum() / v.abs().sum(),
}
for name, error in errors.items():
    print(f"Relative error of the {name}: {error:.3%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
x = torch.linspace(-1.2, 1.2, 100)
for kind in (0, 1):
    own = paths.z[:, paths.z[0, :, 1] == kind, 0]
    left.plot(paths.t, own[:, :30], color=f"C{kind}", linewidth=0.6, alpha=0.6)
    line = torch.stack([x, torch.full_like(x, kind)], -1)
    right.plot(x, solution.control(0.5, line), linewidth=3, label=f"kind {kind}")
    right.plot(x, exact.control(0.5, line), "k--", linewidth=1)
left.set(xlabel="time", ylabel="position")
right.set(xlabel="position", ylabel="velocity at t = 0.5")
right.legend()
figure.savefig("two_populations.png", dpi=130)

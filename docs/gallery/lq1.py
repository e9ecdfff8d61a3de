r"""LQ1: the simplest game

Agents on a line want to stay near the crowd's mean, and to end near the origin. The dynamics are linear and
the costs quadratic, so the equilibrium is known exactly. Start here to see how a solution is used.

Figure: Sixty agents draw together (left). The learnt control and value, in colour, lie on the exact ones,
which are dashed (middle and right). With these constants the control is the same at all times.

## The model

`LQ1`, [`LQ2`](lq2.md) and [`LQ3`](lq3.md) are one family. An agent's state $Z_t$ has $d$ components, $m_t$ is
the crowd's mean, and $z^*_t$ is a moving target:

$$
dZ_t = \big(u_t + c_0 (m_t - Z_t) + c_1 (z^*_t - m_t)\big)\,dt + c_\sigma\,dW_t,
$$

$$
f = \frac{1}{2}\big(c_2 |u|^2 + c_3 |z - m_t|^2 + c_4 |z - z^*_t|^2\big), \qquad
g = \frac{1}{2}\big(c_5 |z - z^*_T|^2 + 1\big).
$$

In `LQ1` the target stays at the origin, and $c_0 = c_1 = c_4 = 0$. The crowd starts at $s\,(1, \dots, 1)$,
with $s$ uniform between $-1$ and $1$.

The game and its constants are from section 4.1 of
Fang, Wang, Wu, Zhang and Zhou, *Deep policy iteration for high-dimensional mean-field games with
regenerative reformulation*, arXiv:2604.26782.

## The independent answer

The value is quadratic in the state, and the control is linear:

$$
v(t, z) = \frac{a_t}{2} |z - m_t|^2 + b_t \cdot (z - m_t) + \gamma_t, \qquad
u(t, z) = -\frac{a_t (z - m_t) + b_t}{c_2}.
$$

`game.reference()` integrates the ordinary differential equations for $a$, $b$, $\gamma$ and $m$ with SciPy.
Training never reads it.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.LQ1(dim=1)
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

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
left.plot(paths.t, paths.z[:, :60, 0], color="C0", linewidth=0.6, alpha=0.6)
left.set(xlabel="time", ylabel="state")
line = torch.linspace(-1.2, 1.2, 100)[:, None]
for time in (0.0, 0.5, 0.9):
    middle.plot(line, solution.control(time, line), linewidth=3, label=f"t = {time}")
    middle.plot(line, exact.control(time, line), "k--", linewidth=1)
    right.plot(line, solution.value(time, line), linewidth=3)
    right.plot(line, exact.value(time, line), "k--", linewidth=1)
middle.set(xlabel="state", ylabel="control")
right.set(xlabel="state", ylabel="value")
middle.legend()
figure.savefig("lq1.png", dpi=130)

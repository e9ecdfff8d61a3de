r"""LQ3: a target that repels the crowd

Agents pay for their distance from a target that spirals outwards, while a drift pushes the whole crowd away
from it. The crowd's mean thus enters the dynamics as well as the costs.

Figure: The target's spiral, and the path of the crowd's mean (left). The two components of the control at
that mean (right). Learnt curves are in colour, and exact ones are dashed.

## The model

The state $Z_t$ has $d$ components, and $m_t$ is the crowd's mean. This is the family of [`LQ1`](lq1.md), with
$c_1 < 0$:

$$
dZ_t = \big(u_t + c_0 (m_t - Z_t) + c_1 (z^*_t - m_t)\big)\,dt + c_\sigma\,dW_t,
$$

$$
f = \frac{1}{2}\big(c_2 |u|^2 + c_3 |z - m_t|^2 + c_4 |z - z^*_t|^2\big), \qquad
g = \frac{1}{2}\big(c_5 |z - z^*_T|^2 + 1\big).
$$

The target is $z^*_t = 2t\,y_t / |y_t|$, where $y_t$ has the components $\sin(2\pi t + i\pi/2)$, for
$i = 1, \dots, d$. At $d = 1$ it is taken as 0 where $y_t$ is 0. The crowd starts at $s\,(1, \dots, 1)$, with
$s$ uniform between $-1$ and $1$.

The game and its constants are from section 4.1 of
Fang, Wang, Wu, Zhang and Zhou, *Deep policy iteration for high-dimensional mean-field games with
regenerative reformulation*, arXiv:2604.26782.

## The independent answer

The value is quadratic in the state, [as in `LQ1`](lq1.md#the-independent-answer), and `game.reference()`
integrates the differential equations of its coefficients with SciPy. Training never reads it.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.LQ3(dim=2)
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
times = torch.linspace(0, 1, 200)
mean = exact.mean(times)
left.plot(*game.target(times[:, None]).T, color="C3", label="target")
left.plot(*solution.mean(times).T, linewidth=3, label="mean of the crowd")
left.plot(*mean.T, "k--", linewidth=1)
left.set(xlabel="component 1", ylabel="component 2")
left.legend()
right.plot(times, solution.control(times, mean), linewidth=3, label=["component 1", "component 2"])
right.plot(times, exact.control(times, mean), "k--", linewidth=1)
right.set(xlabel="time", ylabel="control at the mean")
right.legend()
figure.savefig("lq3.png", dpi=130)

r"""Epidemic: choosing how many people to meet

In an epidemic each person weighs the cost of fewer contacts against the risk of infection. The state takes
only three values, and the control sets the rate of a [jump](../extended.md) between them.

Figure: The share who are infected, in the equilibrium and if nobody cut their contacts (left). The contact
rate of a susceptible person (right). Learnt curves are in colour, and the reference's are dashed.

## The model

A person is susceptible (0), infected (1) or recovered (2), and chooses a rate of contacts $u$, from a lowest
rate up to the usual one, $\beta$. Time is in days, and $I_t$ is the share who are infected. A susceptible
person is infected at the rate $u I_t$, and an infected one recovers at the rate $\gamma$. The costs are

$$
f = \frac{\beta}{u} - 1 + C\,u\,I_t\,\mathbf{1}_{z = 0}, \qquad g = 0.
$$

Only the susceptible gain by fewer contacts, so the others keep $u = \beta$.

The model follows Elie, Hubert and Turinici, *Contact rate epidemic control of COVID-19: an equilibrium view*,
arXiv:2004.08221.

## The independent answer

With three states, the equations of the value and of the crowd are ordinary differential equations.
[`mfg.grid_reference`](../grid.md) solves them by implicit steps in time. It calls the methods of the game,
and uses none of the networks or particles of the solver. The errors are those of a susceptible person, over
all days.
"""

import matplotlib.pyplot as plt
import torch
from scipy.integrate import odeint

import lightning_mfg as mfg

game = mfg.Epidemic()
solution = mfg.solve(game)
grid = mfg.grid_reference(game)

days = torch.arange(game.horizon)
susceptible, infected = torch.zeros(len(days), 1), torch.ones(len(days), 1)
u, grid_u = (answer.control(days, susceptible) for answer in (solution, grid))
v, grid_v = (answer.value(days, susceptible) for answer in (solution, grid))
ill, grid_ill = (answer.density(days, infected) for answer in (solution, grid))
errors = {
    "control": (u - grid_u).norm() / grid_u.norm(),
    "cut in contacts": (u - grid_u).norm() / (game.contacts - grid_u).norm(),
    "value": (v - grid_v).abs().sum() / grid_v.abs().sum(),
    "share who are infected": (ill - grid_ill).norm() / grid_ill.norm(),
}
for name, error in errors.items():
    print(f"Relative error of the {name}: {error:.3%}")


def careless(shares, day):
    """How the susceptible and the infected shares change if all keep their usual contacts."""
    infections = game.contacts * shares[0] * shares[1]
    return -infections, infections - game.recovery * shares[1]


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
left.plot(days, ill, linewidth=3, label="equilibrium")
left.plot(days, grid_ill, "k--", linewidth=1)
left.plot(days, odeint(careless, [1 - game.infected, game.infected], days)[:, 1], "grey", label="no cuts")
left.set(xlabel="day", ylabel="share who are infected")
left.legend()
right.plot(days, u, linewidth=3)
right.plot(days, grid_u, "k--", linewidth=1)
right.set(xlabel="day", ylabel="contact rate of the susceptible")
figure.savefig("epidemic.png", dpi=130)

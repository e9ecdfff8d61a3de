"""An epidemic in which each person chooses how many others to meet.

After Elie, Hubert and Turinici, "Contact rate epidemic control of COVID-19: an equilibrium view"
(arXiv:2004.08221).
"""

import torch
from torch import Tensor

from lightning_mfg.problem.domain import Discrete
from lightning_mfg.problem.errors import InputError, require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population

SUSCEPTIBLE, INFECTED, RECOVERED = range(3)


class Epidemic(Game):
    """People weigh the cost of meeting fewer others against the risk of an infection.

    A person is susceptible (z = 0), infected (1) or recovered (2), and chooses a rate of contacts u. I is the
    share that is infected, f is the running cost, and there is no terminal cost. Time is in days. Only the
    susceptible gain by fewer contacts, so the others keep u = β.

        0 → 1 at the rate u I,   1 → 2 at the rate γ
        f = β / u − 1 + C u I 1{z = 0}

    Args:
        contacts: The usual rate of contacts β, which is also the highest.
        least_contacts: The lowest rate of contacts that a person can choose.
        recovery: The rate γ of recovery. An infection lasts 1 / γ days on average.
        infection_cost: The cost C of an infection.
        infected: The share I at the start. All others are susceptible.
        horizon: The final time T.
    """

    def __init__(
        self,
        contacts: float = 0.2,
        least_contacts: float = 0.05,
        recovery: float = 0.1,
        infection_cost: float = 300.0,
        infected: float = 0.01,
        horizon: float = 360.0,
    ) -> None:
        least = require_number("least_contacts", least_contacts, above=0)
        self.contacts = require_number("contacts", contacts, above=least)
        super().__init__(
            state_dim=1,
            horizon=horizon,
            control_bounds=(least, contacts),
            domain=Discrete(3),
            jump_count=1,
            state_names=["health"],
            control_names=["contact rate"],
        )
        self.recovery = require_number("recovery", recovery, least=0)
        self.infection_cost = require_number("infection_cost", infection_cost, least=0)
        self.infected = require_number("infected", infected, above=0)
        if infected >= 1:
            raise InputError(f"infected is {infected!r}: set it to a share below 1.")

    def sample_initial(self, n: int) -> Tensor:
        draw = torch.rand(n, 1)
        return (draw < self.infected).to(draw)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return torch.zeros_like(z)

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return 0.0

    def jumps(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> tuple[Tensor, Tensor]:
        rate = self._infection(z, u, population) + self.recovery * (z == INFECTED).to(z)
        return rate, (z + 1).clamp(max=RECOVERED)[:, None]

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return (self.contacts / u - 1 + self.infection_cost * self._infection(z, u, population))[:, 0]

    def _infection(self, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return (z == SUSCEPTIBLE) * u * population.given(0, INFECTED).mass[:, None]

"""Games of any size, for what a run's memory follows."""

import math

import torch

import lightning_mfg as mfg


class Ring(mfg.Game):
    """Agents pay to hop either way round a ring of places, towards its middle."""

    def __init__(self, places: int = 256, horizon: float = 1.0, common: int = 0):
        super().__init__(
            state_dim=1,
            control_dim=2,
            horizon=horizon,
            discount=0.5 * math.isinf(horizon),
            control_bounds=(0, 10),
            domain=mfg.Discrete(places),
            jump_count=2,
            common_noise_dim=common,
        )
        self.places = places

    def sample_initial(self, n):
        return torch.randint(self.places, (n, 1)).float()

    def drift(self, t, z, u, population):
        return 0.0

    def diffusion(self, t, z, u, population):
        return 0.0

    def common_diffusion(self, t, z, u, population):
        return 0.0

    def jumps(self, t, z, u, population):
        return 0.5 + u, torch.stack([z + 1, z - 1], 1) % self.places

    def running_cost(self, t, z, u, population):
        away = 1 + torch.cos(2 * math.pi * z[:, 0] / self.places)
        return u.square().sum(1) / 2 + away + population.density(z)


class Quotes(mfg.Game):
    """A market maker, after Cartea, Jaimungal and Penalva. The inventory is the state less 100."""

    def __init__(self):
        super().__init__(state_dim=1, control_dim=2, domain=mfg.Discrete(201), jump_count=2)

    def sample_initial(self, n):
        return torch.full((n, 1), 100.0)

    def drift(self, t, z, u, population):
        return 0.0

    def diffusion(self, t, z, u, population):
        return 0.0

    def fills(self, z, u):
        return 140 * (-1.5 * u).exp() * torch.cat([z < 200, z > 0], 1)

    def jumps(self, t, z, u, population):
        return self.fills(z, u), torch.stack([z + 1, z - 1], 1).clamp(0, 200)

    def running_cost(self, t, z, u, population):
        return 0.01 * (z[:, 0] - 100) ** 2 - (u * self.fills(z, u)).sum(1)

    def terminal_cost(self, z, population):
        return 0.001 * (z[:, 0] - 100) ** 2


class Sized(mfg.Game):
    """Agents are drawn to each other. With `values`, the last component is a kind of agent."""

    def __init__(
        self,
        dim: int = 1,
        controls: int = 0,
        noises: int = 0,
        common: int = 0,
        jumps: int = 0,
        values: int = 0,
        walls: bool = False,
        horizon: float = 1.0,
        steered: bool = False,
        reads: str = "mean",
    ):
        part = mfg.Interval(-3, 3) if walls else None
        super().__init__(
            state_dim=dim,
            control_dim=controls or dim,
            noise_dim=noises or dim,
            horizon=horizon,
            discount=0.5 * math.isinf(horizon),
            domain=[part] * (dim - 1) + [mfg.Discrete(values)] if values else part,
            jump_count=jumps,
            common_noise_dim=common,
        )
        self.kinds, self.shared, self.leaps, self.steered, self.reads = values, common, jumps, steered, reads

    def sample_initial(self, n):
        z = 2 * torch.rand(n, self.state_dim) - 1
        if self.kinds:
            z[:, -1] = torch.randint(self.kinds, (n,))
        return z

    def drift(self, t, z, u, population):
        centre = population.mean / 2 if self.reads == "drift" else 0
        return (u if u.shape == z.shape else u.mean(1, keepdim=True)) + centre - z

    def diffusion(self, t, z, u, population):
        return self._noise(self.noise_dim, 0.5)

    def common_diffusion(self, t, z, u, population):
        return 0.2 if self.shared == 1 else self._noise(self.shared, 0.2)

    def jumps(self, t, z, u, population):
        sizes, moved = torch.linspace(-0.5, 0.6, self.leaps), torch.arange(self.state_dim) == 0
        rates = (1 + self.steered * u[:, :1].tanh() / 2) if self.steered else torch.ones_like(t)
        return rates.expand(-1, self.leaps) / self.leaps, z[:, None] + sizes[:, None] * moved

    def running_cost(self, t, z, u, population):
        if self.reads == "pairwise":
            apart = population.pairwise(lambda x, y: (x - y).square().mean(-1).tanh(), z)
        elif self.reads == "density":
            apart = population.density(z, [0])
        else:
            apart = (z - population.mean).tanh().square().mean(1)
        return u.square().mean(1) / 2 + apart + z[:, 0].sin()

    def _noise(self, count, size):
        return size if count == self.state_dim else torch.full((self.state_dim, count), size / count**0.5)

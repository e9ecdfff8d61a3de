"""The buffer of a game with common noise: small scenarios, spread evenly over the times.

In an iteration each takes one step. Those that reach the horizon begin again; with no horizon all just go on.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.method.clock import Clock
from lightning_mfg.method.course import BLOCK
from lightning_mfg.method.crowd.buffer import Buffer, Draw, Shard
from lightning_mfg.method.crowd.march import Front, restocked
from lightning_mfg.method.crowd.step_length import step_for
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.scenarios.march import advance, common_luck, first_agents
from lightning_mfg.method.scenarios.worlds import Agents, Society, Worlds
from lightning_mfg.method.settings import ROWS_PER_SCENARIO, Settings
from lightning_mfg.problem.joint import JointGame
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

_MOST_GROWTH = 1.3  # Of a stationary game's step, from one measure to the next.
_HASTE = 1.5  # Its scenarios only choose where the networks are trained, so their steps may be longer.
_FEWEST = 4  # Scenarios of a rank.


class ScenarioBuffer(Buffer):
    """Each rank has whole scenarios of its own. A scenario's place in the buffer is its time.

    Attributes:
        z, weights: (scenarios, agents, d) and (scenarios, agents).
        step: In a stationary game, the measured length of a step, which `substeps` cuts.
        society: Gives how the agents move at present. The iteration sets it.
    """

    game: JointGame
    weights: Tensor
    census: Tensor
    society: Callable[[], Society]

    def __init__(self, game: PlacedGame, settings: Settings, ranks: Ranks = ALONE) -> None:
        super().__init__(JointGame(game), settings, ranks)
        self.space, self.stationary = game.space, game.options.stationary
        self.step, self.size = self.space.flows.new_ones(()), settings.group_size
        self.drawn = ranks.share(settings.batch_size // ROWS_PER_SCENARIO, 2)
        self.count = max(ranks.share(settings.num_particles // self.size), self.drawn, _FEWEST)
        self.batch_size = self.drawn * ROWS_PER_SCENARIO

    @property
    def agents(self) -> Agents:
        return Agents(self.z, self.weights)

    @property
    def times(self) -> Tensor:
        """Of the scenarios, (scenarios, 1)."""
        places = torch.arange(self.count, device=self.game.device, dtype=self.game.dtype)[:, None]
        return (places + 0.5) * (self.game.horizon / self.count * (not self.stationary))

    @property
    def front(self) -> Front:
        """The agents of all scenarios as one crowd."""
        return Front(self.z.flatten(0, 1), self.weights.flatten() / self.count)

    @property
    def means(self) -> Tensor:  # type: ignore[override]
        """At each grid time, that of the nearest scenario."""
        return self._by_time((self.z * self.weights[..., None]).sum(1) / self.weights.sum(1, keepdim=True))

    @property
    def move_length(self) -> Tensor | float:
        return (self.step if self.stationary else self.h) / self.settings.substeps

    def fill(self, census: Tensor) -> None:
        """With the scenarios of the present policy. Each is brought to its own time."""
        self.census = census
        self.z, self.weights = first_agents(self.game, self.count, self.size, census)
        steps = BLOCK if self.stationary else self.steps // 2
        h = self.step.expand(self.count, 1) if self.stationary else self.times / steps
        for number in range(steps):
            self._move(h * (number * (not self.stationary)), h, number)

    def crowd(self) -> Worlds:
        return self.society().worlds(self.times, self.agents)

    def draw(self) -> Draw:
        """`index` numbers the scenarios, whose times are spread evenly over each half-batch."""
        device, half = self.game.device, self.drawn // 2
        place = torch.arange(self.drawn, device=device)
        place = 2 * (place % half) + place // half + self.game.rand(self.drawn)
        index = (place * (self.count / self.drawn)).long().clamp_max(self.count - 1)
        time_index = (self.times[index, 0] / self.h).round().long().repeat_interleave(ROWS_PER_SCENARIO)
        return Draw(index, time_index, members(self.z[index], ROWS_PER_SCENARIO).flatten(0, 1))

    def sample(self, k: int) -> Tensor:
        return members(self._by_time(self.z), k)

    @torch.no_grad()
    def refresh(
        self, draw: Draw, noise: Tensor, control: Any, crowd: Crowd, clock: Clock, own_crowd: bool = True
    ) -> None:
        game = self.game
        if self.stationary:
            # While a run is eased in, its control is that of a large discount: the crowd must wait.
            pace = _HASTE * (1 - self.settings.ease(clock.iteration, True)) ** 2
            self._move(self.times, (pace * self.step).expand(self.count, 1), clock.iteration)
            if (clock.iteration + 1) % BLOCK == 0:
                self._look_again()
            return
        # Each moves up by so many places. The new ones are at time 0, and have less far to go.
        places = max(1, round(self.count / self.steps))
        new, old = first_agents(game, places, self.size, self.census), self.agents.rows(slice(-places))
        self.z, self.weights = (torch.cat(pair) for pair in zip(new, old, strict=True))
        t = (self.times - places * game.horizon / self.count).clamp_min(0)
        self._move(t, self.times - t, clock.iteration)

    def state(self) -> Shard:
        return {"z": self.z, "weights": self.weights, "step": self.step, "census": self.census.clone()}

    def load(self, shards: Sequence[Shard]) -> None:
        """With another number of ranks, the scenarios of all are dealt out in the order of their times."""
        ranks, own = self.ranks, shards[self.ranks.rank % len(shards)]
        z, weights, places = own["z"], own["weights"], torch.arange(self.count, device="cpu")
        index = places * len(z) // self.count
        if len(shards) != ranks.size:
            z, weights = (
                torch.stack([x[name] for x in shards], 1).flatten(0, 1) for name in ("z", "weights")
            )
            index = (places * ranks.size + ranks.rank) * len(z) // (self.count * ranks.size)
        self.z, self.weights = self._own(z[index]), self._own(weights[index])
        self.step, self.census = self._own(own["step"]), own["census"].to(self.game.device, copy=True)

    def kept(self) -> tuple[Tensor, ...]:
        return self.z, self.weights

    def _move(self, t: Tensor, h: Tensor, number: int) -> None:
        society, substeps, agents = self.society(), self.settings.substeps, self.agents
        if not self.stationary:  # Few scenarios are far apart in time, as on many ranks.
            substeps *= max(1, round(self.steps / self.count))
        for part in range(substeps):
            common, now = (
                common_luck(self.game, self.count),
                t + h * (part / substeps * (not self.stationary)),
            )
            agents = advance(
                society, now, agents, h / substeps, common, number * substeps + part, 1, self.jump_check
            ).end
        self.z, self.weights = self._unless_ruined(society.worlds(t, agents)) if self.stationary else agents

    def _unless_ruined(self, crowd: Worlds) -> Agents:
        """An early control can ruin a crowd for good, as by spending all wealth. Such a step is not taken."""
        point = crowd.t, self.z[:, 0], crowd.society.units.control_centre.repeat(self.count, 1)
        found = self.game.drift(*point, crowd).sum(1) + self.game.current_running_cost(*point, crowd)
        z, weights = crowd.agents
        sound = (found + z.sum((1, 2))).isfinite()[:, None]
        return Agents(torch.where(sound[..., None], z, self.z), torch.where(sound, weights, self.weights))

    def _look_again(self) -> None:
        """With no horizon: measure the step, and give back the kinds that resampling has lost."""
        crowd, game = self.crowd(), self.game
        (step,) = self.ranks.mean([step_for(crowd.society, crowd, game.time(0), self.front)])
        self.step = step.clamp(self.step / 2, self.step * _MOST_GROWTH)
        if (still := crowd.society.units.still) is not None and game.options.jump_count:
            self.z = torch.stack(
                [restocked(game, Front(*each), still).z for each in zip(*self.agents, strict=True)]
            )

    def _by_time(self, x: Tensor) -> Tensor:
        return x[torch.arange(self.steps + 1, device=x.device) * (self.count - 1) // self.steps]


def members(z: Tensor, k: int) -> Tensor:
    """k of each scenario's agents, one from each stretch of their order, in random order: (S, k, d)."""
    count, size, dim = z.shape
    shares = torch.rand(2, count, k, device=z.device)
    index = ((shares[0].argsort(1) + shares[1]) * (size / k)).long().clamp_max(size - 1)
    return z.gather(1, index[..., None].expand(-1, -1, dim))

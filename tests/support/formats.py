"""How the checkpoints in `checkpoints/` were made: `python formats.py NAME ...`, at their release.

They stand for the checkpoints that people have. A change that cannot open one needs a new format and a
conversion from the old, never a new file.
"""

import json
import sys
import tempfile
from pathlib import Path

import torch
from running import contents, last, solve

import lightning_mfg as mfg
from lightning_mfg.problem.game import options_of
from lightning_mfg.training.checkpoints import shards
from lightning_mfg.training.checkpoints.io import write_checkpoint

# In nine dimensions or more, the networks have paths that they lack in two.
GAMES = {
    "format_1": lambda: mfg.LQ2(dim=2),
    "format_1_wide": lambda: mfg.Barrier(dim=10),
    "format_2": lambda: mfg.Barrier(dim=10),
    "format_2_shards": lambda: mfg.LQ2(dim=2),  # Of two ranks, each with a file of its own.
    "format_3_steady": mfg.Aiyagari,
    "format_3_walls": mfg.Evacuation,
    "format_4_planner": lambda: mfg.LQ2(dim=2),
    "format_4_common": lambda: mfg.SystemicRisk(correlation=0.5),
    "format_5_parts": mfg.TwoPopulations,  # It reads parts of the crowd.
    "format_5_exits": mfg.Evacuation,  # It reads the mass and the density.
}


def files(name):
    return tuple(Path(__file__).with_name("checkpoints") / (name + suffix) for suffix in (".ckpt", ".json"))


def answers(solution):
    dim, options = solution.game.state_dim, options_of(solution.game)
    z = torch.tensor([[-0.5, 0.25], [0.0, 0.0], [1.0, -1.0]]).repeat(1, (dim + 1) // 2)[:, :dim]
    z = z.abs().round() if options.parts else z  # Inside the domain.
    if options.common_noise_dim:  # Its mean is simulated afresh, so go by the scenarios that the file holds.
        place, mean = (0.3, z, z + 0.1), solution._equilibrium.agents.z.mean((0, 1))
    else:
        place, mean = (0.3, z), solution.mean(0.3)
    found = {"value": solution.value(*place), "control": solution.control(*place), "mean": mean}
    return {name: x.flatten().tolist() for name, x in found.items()}


def make(name):
    checkpoint, expected = files(name)
    with tempfile.TemporaryDirectory() as root:
        shards.LARGEST_GATHER = 0
        trainer = {"devices": 1 + name.endswith("shards")}
        data = {"group_size": 16} if name >= "format_3" else {}
        model = {"objective": "planner"} if name.endswith("planner") else {}
        solution = solve(root, GAMES[name](), max_steps=20, model=model, data=data, trainer=trainer)
        write_checkpoint(contents(solution.folder), checkpoint, last(solution.folder))
    expected.write_text(json.dumps(answers(solution), indent=2) + "\n")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        make(name)

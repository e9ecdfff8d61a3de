import copy
import os
import re
import shlex
import signal
from dataclasses import replace

import pytest
import torch
from bare import started as bare_method
from exact_games import Rotated
from further_games import Lifts, Quota
from lightning.pytorch import Callback
from lightning.pytorch.plugins.environments import LightningEnvironment
from published_games import Obstacles
from running import (
    DATA,
    MODEL,
    TINY,
    At,
    Walk,
    assert_identical,
    assert_same_run,
    contents,
    events,
    gate_after,
    held,
    output,
    signal_at,
    solve,
    started,
)

import lightning_mfg as mfg
from lightning_mfg.method.equilibrium import Equilibrium
from lightning_mfg.method.networks.trio import NAMES

FIT = ["fit", "--model.game", "LQ2", *TINY, "--trainer.accelerator", "cpu"]
TWO = ["--trainer.devices", 2]


class Keep(Callback):
    """Each rank writes what it holds at the end."""

    def __init__(self, folder):
        self.folder = folder

    def on_train_end(self, trainer, module):
        torch.save(module.state_dict(), self.folder / f"{trainer.global_rank}.pt")


@pytest.mark.quick_cases("fast")
@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_two_ranks_take_the_same_step_as_one(recipe, tmp_path):
    game, sizes = mfg.TargetTracking(), {key: x for key, x in (MODEL | DATA).items() if key != "report"}
    given = bare_method(game, recipe, dtype=torch.float64, **sizes)
    for weight in given.networks.parameters():  # Layers that start at zero would hide those before them.
        weight.data += 0.1 * torch.randn_like(weight)
    whole = replace(
        given.batch_at(given.buffer.draw()), crowd=Equilibrium(given.networks, given.buffer).crowd
    )

    def use_the_given_batch(trainer):
        module = trainer.lightning_module
        rows = torch.arange(len(whole.z)).view(2, trainer.world_size, -1)[:, trainer.global_rank].flatten()
        draw = replace(whole.draw, time_index=whole.draw.time_index[rows])
        part = replace(whole, draw=draw, t=whole.t[rows], z=whole.z[rows], noise=whole.noise[:, rows])
        module.networks.load_state_dict(given.networks.state_dict())
        losses = module.method.losses
        module.method.losses = lambda batch, stage: losses(part, stage)
        module.crowd.refresh = module.method.end_iteration = lambda *_: None

    steps = []
    for ranks in (1, 2):
        modules = []
        callbacks = [
            At(1, use_the_given_batch),
            At(1, lambda x, kept=modules: kept.append(x.lightning_module)),
        ]
        trainer = {"devices": ranks, "precision": "64-true", "callbacks": callbacks}
        # One gradient has rank one, so the rotation that SOAP would take from it is set by rounding.
        model = {"optimizer": "adam"} if recipe == "fast" else {}
        solve(tmp_path, game, recipe=recipe, max_steps=1, model=model, trainer=trainer)
        steps.append(modules[0].networks)
    for name in NAMES:
        one, two, before = (networks.used_weights(name) for networks in (*steps, given.networks))
        torch.testing.assert_close(one, two, rtol=0, atol=1e-9)
        assert not any(torch.equal(x, y) for x, y in zip(one, before, strict=True))


@pytest.mark.quick_cases("fast-game3")
@pytest.mark.parametrize(
    ("recipe", "game"),
    [
        ("paper", Walk()),
        *(("fast", x) for x in (Walk(), Rotated(12), Lifts(3), Quota(), Obstacles(10))),
    ],
)
def test_after_a_fit_the_ranks_share_their_weights_and_not_their_particles(recipe, game, tmp_path):
    trainer = {"devices": 2, "callbacks": [Keep(tmp_path)], "limit_val_batches": 1.0}
    solution = solve(tmp_path, game, recipe=recipe, max_steps=44, trainer=trainer)
    assert_identical(*(torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)), "weights")
    first, second = contents(solution.folder)["CrowdDataModule"]["shards"]
    assert first["z"].numel() + second["z"].numel() == game.state_dim * DATA["num_particles"]
    assert (first["z"] != second["z"]).all() and torch.equal(first["means"], second["means"])
    assert os.listdir(solution.folder.parent) == ["version_0"]
    assert [event.step for event in events(solution.folder).Scalars("val/cost")] == [10, 20, 30, 40, 44]


@pytest.mark.thorough
@pytest.mark.parametrize("precision", ["32-true", "64-true", "16-mixed"])
def test_the_least_squares_at_the_end_leave_the_ranks_with_the_same_weights(precision, tmp_path):
    trainer = {"devices": 2, "precision": precision, "callbacks": [Keep(tmp_path)]}
    solution = solve(tmp_path, mfg.LQ1(), max_steps=100, data={"batch_size": 256}, trainer=trainer)
    assert_identical(*(torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)), "weights")
    assert solution.metrics["control_error"] < 0.2


def test_scores_reduce_over_the_ranks(tmp_path):
    two = solve(tmp_path, trainer={"devices": 2})
    one = solve(tmp_path, ckpt_path=two.folder)
    for key in ("re1", "re_inf"):
        assert two.metrics[key] == pytest.approx(one.metrics[key], rel=1e-5)


@pytest.mark.quick_cases("paper")
@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_a_run_resumes_on_other_numbers_of_ranks_up_to_eight(recipe, tmp_path):
    folder = None
    for steps, ranks in ((4, 2), (8, 8 if recipe == "fast" else 3), (12, 1)):
        trainer = {"devices": ranks}
        folder = solve(tmp_path, recipe=recipe, max_steps=steps, ckpt_path=folder, trainer=trainer).folder
        assert (contents(folder)["global_step"], len(contents(folder)["CrowdDataModule"]["shards"])) == (
            steps,
            ranks,
        )


def test_an_overflow_on_one_rank_skips_the_step_on_all(tmp_path):
    overflowing, seen = [], {}

    def overflow_in_one_network(trainer):
        weight = trainer.lightning_module.networks.weights("control")[0]
        if trainer.global_rank == 1:
            overflowing.append(weight.register_hook(lambda gradient: gradient + torch.inf))

    def look(trainer):
        module = trainer.lightning_module
        seen[trainer.global_step] = copy.deepcopy(list(module.parameters())), trainer.scaler.get_scale()

    callbacks = [At(21, overflow_in_one_network), At(22, lambda _: [hook.remove() for hook in overflowing])]
    callbacks += [At(21, look), At(22, look), At(23, look), Keep(tmp_path)]
    solve(tmp_path, max_steps=24, trainer={"devices": 2, "precision": "16-mixed", "callbacks": callbacks})
    assert_identical(seen[20][0], seen[21][0], "weights")
    assert seen[21][1] == seen[20][1] / 2 == seen[22][1]
    assert not torch.equal(seen[21][0][0], seen[22][0][0])
    assert_identical(*(torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)), "weights")


def test_a_signal_to_one_rank_stops_and_saves_all(tmp_path):
    options = {"max_steps": 60, "trainer": {"devices": 2}}
    with pytest.raises(SystemExit, match="143"):
        solve(tmp_path, max_steps=60, trainer={"devices": 2, "callbacks": [signal_at(8, signal.SIGTERM, 1)]})
    folder = tmp_path / "LQ2" / "version_0"
    # The ranks look for a signal by the clock, and at the latest for the save that is due at 12.
    assert 8 <= contents(folder)["global_step"] <= 12
    assert_same_run(solve(tmp_path, ckpt_path=folder, **options).folder, solve(tmp_path, **options).folder)


@pytest.mark.thorough
def test_ctrl_c_saves_on_all_ranks_and_prints_the_command_that_resumes(tmp_path):
    # After the first iteration the ranks always look for a signal. Later they do so by the clock.
    with started(tmp_path, *FIT, *TWO, "--trainer.max_steps", 10**6, *gate_after(1)) as process:
        with held(process, tmp_path, ranks=2):
            os.killpg(process.pid, signal.SIGINT)
        text = output(process)
    assert process.returncode == 130 and text.count("To resume") == 1 and "Traceback" not in text, text
    saved = contents(tmp_path / "logs/LQ2/version_0")
    assert saved["global_step"] == 1 and len(saved["CrowdDataModule"]["shards"]) == 2
    words = shlex.split(text.splitlines()[-1])
    resume = words[words.index("fit") :]
    with started(tmp_path, *resume, "--trainer.max_steps", 11) as process:
        text = output(process)
    # The bar shows the score of iteration 10. The closing table, with its row for RE1, comes from one rank.
    assert process.returncode == 0 and re.search(r"11/11.*RE1 ", text), text
    assert len(re.findall(r"^ +RE1 ", text, re.MULTILINE)) == 1, text
    assert not re.search("Warning|Traceback|gloo", text, re.IGNORECASE)
    assert mfg.load(tmp_path / "logs/LQ2/version_0").metrics["iterations"] == 11


@pytest.mark.quick_cases("1")
@pytest.mark.parametrize("victim", [0, 1])
def test_when_one_rank_dies_the_other_exits(victim, tmp_path):
    with started(tmp_path, *FIT, *TWO, "--trainer.max_steps", 10**6, *gate_after(3)) as process:
        with held(process, tmp_path, ranks=2) as ids:
            os.kill(ids[victim], signal.SIGKILL)
        text = output(process)
    assert process.returncode != 0 and "Traceback" not in text, text


@pytest.mark.thorough
def test_a_fit_runs_on_two_torchrun_nodes(tmp_path):
    def node(rank):
        launcher = ["-m", "torch.distributed.run", "--nnodes", 2, "--node_rank", rank, "--nproc_per_node", 1]
        launcher += ["--master_addr", "127.0.0.1", "--master_port", port]
        return started(tmp_path, *FIT, "--trainer.max_steps", 10, launcher=launcher)

    port = LightningEnvironment().main_port
    with node(0) as first, node(1) as second:
        texts = output(first), output(second)
    assert first.returncode == second.returncode == 0, texts
    assert "RE1" in texts[0] and "RE1" not in texts[1]
    assert os.listdir(tmp_path / "logs/LQ2") == ["version_0"]
    assert_same_run(tmp_path / "logs/LQ2/version_0", solve(tmp_path, trainer={"devices": 2}).folder)


@pytest.mark.thorough
def test_a_fit_runs_in_the_environment_that_srun_gives_two_nodes(tmp_path):
    job = {"SLURM_NTASKS": "2", "SLURM_NNODES": "2", "SLURM_NTASKS_PER_NODE": "1", "SLURM_LOCALID": "0"}
    job |= {"SLURM_JOB_NAME": "fit", "SLURM_JOB_ID": "1", "SLURM_NODELIST": "127.0.0.1"}
    job["MASTER_PORT"] = str(LightningEnvironment().main_port)

    def task(rank):
        place = {"SLURM_PROCID": str(rank), "SLURM_NODEID": str(rank)}
        return started(tmp_path, *FIT, "--trainer.max_steps", 4, env=job | place)

    with task(0) as first, task(1) as second:
        texts = output(first), output(second)
    assert first.returncode == second.returncode == 0, texts
    assert len(contents(tmp_path / "logs/LQ2/version_0")["CrowdDataModule"]["shards"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize("game", [mfg.LQ2, mfg.TargetTracking])
def test_two_ranks_reach_the_accuracy_of_one(game, tmp_path):
    model = {"report": False, "grid_reference": game is mfg.TargetTracking}
    one, two = (
        mfg.solve(
            game(), log_dir=tmp_path, model=model, trainer={"accelerator": "cpu", "devices": ranks}
        ).metrics
        for ranks in (1, 2)
    )
    assert one["converged"] and two["converged"]
    for key in ("re1", "control_error"):  # The ranks draw other numbers, as another seed would.
        assert two[key] <= 3 * one[key]
    assert two["re1"] <= 9.92e-3 and two["cost"] == pytest.approx(one["cost"], rel=5e-3)

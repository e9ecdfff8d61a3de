"""A stock Trainer on two ranks, started by Lightning's own launchers, and under SLURM."""

import pytest
import torch
from formats import answers
from running import Walk, assert_same_run, fake_scontrol, solve
from stock import script

import lightning_mfg as mfg

IMPORTS = """
import os, signal, torch
from lightning.pytorch.callbacks import ModelCheckpoint
import lightning_mfg as mfg
from formats import answers
from running import At, Walk
from stock import fit, parts, trainer_in
"""


@pytest.mark.thorough
def test_ddp_takes_the_steps_of_solve_and_resumes_bit_for_bit(tmp_path):
    script(
        tmp_path,
        IMPORTS
        + """
for name, source in (("whole", None), ("resumed", "whole/step=10.ckpt")):
    keep = ModelCheckpoint(name, "{step}", save_top_k=-1)
    trainer = fit(".", mfg.Scores(), keep, game=Walk(), ckpt_path=source, devices=2, strategy="ddp")
torch.save(answers(trainer.lightning_module.solution()), f"answers_{trainer.global_rank}.pt")
""",
    )
    solved = solve(tmp_path, Walk(), max_steps=20, trainer={"devices": 2})
    for name in ("whole", "resumed"):
        assert_same_run(tmp_path / name / "step=20.ckpt", solved.folder)
    assert mfg.load(tmp_path / "whole/step=20.ckpt", Walk()).metrics["cost"] == solved.metrics["cost"]
    assert [torch.load(tmp_path / f"answers_{rank}.pt") for rank in (0, 1)] == [answers(solved)] * 2


@pytest.mark.thorough
@pytest.mark.parametrize("strategy", ["ddp_spawn", "ddp_notebook"])
def test_the_solution_returns_to_the_process_that_launched_the_ranks(strategy, tmp_path):
    script(
        tmp_path,
        IMPORTS
        + f"""
if __name__ == "__main__":
    trainer = fit(".", mfg.Scores(), game=Walk(), devices=2, strategy="{strategy}", precision="64-true")
    solution = trainer.lightning_module.solution()
    saved = mfg.load(trainer.checkpoint_callback.best_model_path, Walk())
    assert answers(solution) == answers(saved) and solution.metrics == saved.metrics
    assert solution.metrics["iterations"] == 20 and "converged" in solution.metrics
""",
        env={"CUDA_VISIBLE_DEVICES": ""},
    )


@pytest.mark.thorough
def test_ranks_that_differ_are_refused_before_they_train(tmp_path):
    printed = script(
        tmp_path,
        IMPORTS
        + """
rank = int(os.environ.get("LOCAL_RANK", 0))
edited = Walk()
edited.pull = 1 + rank
games = {"game": Walk(pull=1 + rank)}, {"game": edited}
for change in (*games, {"model": {"width": 8 + rank}}, {"max_steps": 5 + rank}):
    try:
        fit(".", At(1, lambda _: print("trained")), devices=2, strategy="ddp", **change)
    except mfg.InputError as error:
        if rank == 0:
            print(error)
""",
    )
    assert (
        "trained" not in printed and printed.count("The ranks do not solve the same problem. On rank 1") == 4
    )
    for cause in (
        "pull is 2, but rank 0's is 1",
        "Walk.running_cost returns",
        "width is 9",
        "max_steps is 6",
    ):
        assert cause in printed


@pytest.mark.thorough
def test_slurms_requeue_saves_a_whole_iteration_and_the_job_goes_on_from_it(tmp_path):
    job = {"SLURM_NTASKS": "1", "SLURM_JOB_ID": "77", "SLURM_JOB_NAME": "fit"} | fake_scontrol(tmp_path)
    text = """
import lightning as L

class Preempted(L.Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        if trainer.global_step == 6 and optimizer is trainer.optimizers[1]:
            signal.raise_signal(signal.SIGUSR1)

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 8 and not trainer.ckpt_path:
            os._exit(9)

first = not os.path.exists("scontrol.log")
fit(".", ModelCheckpoint("kept", "{step}"), *[Preempted()] * first, At(1, lambda _: print("from the start")))
"""
    script(tmp_path, IMPORTS + text, env=job, status=9)
    assert (tmp_path / "scontrol.log").read_text() == "requeue 77\n"
    assert torch.load(tmp_path / "hpc_ckpt_1.ckpt", weights_only=True)["global_step"] == 7
    assert "from the start" not in script(tmp_path, IMPORTS + text, env=job)
    assert_same_run(tmp_path / "kept/step=20.ckpt", solve(tmp_path, max_steps=20).folder)

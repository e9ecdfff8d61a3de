"""SLURM, as far as its variables and a stand-in for `scontrol` can show it."""

import os
import signal

import pytest
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from running import (
    CONFIGS,
    TINY,
    assert_same_run,
    cli,
    contents,
    fake_scontrol,
    gate_after,
    held,
    output,
    refusal,
    signal_at,
    solve,
    started,
)

from lightning_mfg.runs import slurm

# What sbatch sets for `--nodes=1 --ntasks-per-node=8`. srun adds a step's id.
BATCH = {"SLURM_JOB_ID": "77", "SLURM_JOB_NAME": "fit", "SLURM_NNODES": "1", "SLURM_NTASKS": "8"}
BATCH |= {"SLURM_NTASKS_PER_NODE": "8", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}
BATCH |= {"SLURM_NODELIST": "127.0.0.1", "SLURM_JOB_NODELIST": "127.0.0.1"}
FIT = ["fit", "--model.game", "LQ2", *TINY, "--trainer.accelerator", "cpu", "--trainer.max_steps", 12]


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Enters a job, as a new process would."""

    def enter(**more):
        for name, value in (BATCH | fake_scontrol(tmp_path) | more).items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr(slurm, "_RUNS", iter(range(9)))

    monkeypatch.chdir(tmp_path)
    return enter


@pytest.mark.quick_cases("batch", "batch, two devices")
@pytest.mark.parametrize(
    ("variables", "flags", "ranks"),
    [
        ({}, [], 1),
        ({}, ["--trainer.devices", 1], 1),
        ({}, ["--trainer.devices", 2], 2),
        ({"SLURM_STEP_ID": "4294967290"}, [], 1),
        ({"SLURM_STEP_ID": "0", "SLURM_NTASKS": "1"}, ["--trainer.devices", 2], 2),
    ],
    ids=["batch", "batch, one device", "batch, two devices", "salloc's shell", "srun with one task"],
)
def test_a_single_process_in_an_allocation_starts_the_ranks_that_it_is_asked_for(
    variables, flags, ranks, job
):
    job(**variables)
    assert cli(*FIT, *flags) == 0
    assert len(contents("logs/LQ2/version_0")["CrowdDataModule"]["shards"]) == ranks


@pytest.mark.parametrize("flags", [[], ["--trainer.devices", 1], ["--trainer.devices", "auto"]])
def test_one_gpu_for_each_task_gets_one_message_whatever_the_flags(flags, job, monkeypatch, capsys):
    job(SLURM_STEP_ID="0")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    line = refusal(capsys, "fit", "--config", CONFIGS / "paper/lq2.yaml", *flags)
    assert "--gpus-per-node=8, in place of --gpus-per-task" in line and "--trainer.devices" not in line


@pytest.mark.thorough
def test_a_requeued_job_on_two_tasks_goes_on_by_itself(tmp_path):
    variables = BATCH | fake_scontrol(tmp_path) | {"SLURM_NTASKS": "2", "SLURM_STEP_ID": "0"}
    del variables["SLURM_NTASKS_PER_NODE"]  # As with `--ntasks=2`.

    def tasks(**more):
        more["MASTER_PORT"] = str(LightningEnvironment().main_port)
        places = ({"SLURM_PROCID": rank, "SLURM_LOCALID": rank} for rank in "01")
        return [started(tmp_path, *FIT, *gate_after(1), env=variables | more | place) for place in places]

    one, other = tasks()
    with one as first, other as second:
        with held(first, tmp_path, ranks=2) as ids:
            os.kill(ids[1], signal.SIGUSR1)
        texts = output(first), output(second)
    assert "Job 77 is requeued" in texts[0], texts
    assert (tmp_path / "scontrol.log").read_text() == "requeue 77\n"
    one, other = tasks(SLURM_RESTART_COUNT="1")
    with one as first, other as second:
        texts = output(first), output(second)
    assert first.returncode == second.returncode == 0 and "at iteration 1" in texts[0], texts
    assert_same_run(
        tmp_path / "logs/LQ2/version_0", solve(tmp_path, max_steps=12, trainer={"devices": 2}).folder
    )


@pytest.mark.thorough
def test_each_solve_of_a_requeued_script_finds_its_own_run_and_no_other_job_does(job, tmp_path):
    def script(*callbacks):
        return solve(tmp_path, seed=1), solve(tmp_path, seed=2, trainer={"callbacks": list(callbacks)})

    job(SLURM_ARRAY_JOB_ID="70", SLURM_ARRAY_TASK_ID="7")
    with pytest.raises(SystemExit):
        script(signal_at(4, signal.SIGUSR1))
    assert (tmp_path / "scontrol.log").read_text() == "requeue 70_7\n"
    job(SLURM_JOB_ID="78")
    expected = script()
    assert [x.folder.name for x in expected] == ["version_2", "version_3"]
    job(SLURM_RESTART_COUNT="1")
    first, second = script(signal_at(1))  # It would stop a run from the start.
    assert second.folder.name == "version_1"
    assert_same_run(first.folder, expected[0].folder)
    assert_same_run(second.folder, expected[1].folder)


@pytest.mark.parametrize(
    ("options", "number", "requeued"),
    [
        ({}, signal.SIGTERM, False),
        ({"auto_requeue": False}, signal.SIGUSR1, False),
        ({"requeue_signal": signal.SIGHUP}, signal.SIGHUP, True),
    ],
)
def test_a_slurm_environment_says_whether_and_when_to_requeue(options, number, requeued, job, tmp_path):
    job()
    with pytest.raises(SystemExit):
        solve(
            tmp_path, trainer={"plugins": [SLURMEnvironment(**options)], "callbacks": [signal_at(4, number)]}
        )
    assert contents(tmp_path / "LQ2/version_0")["global_step"] == 4
    assert (tmp_path / "scontrol.log").exists() == requeued

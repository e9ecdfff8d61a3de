"""`lightning-mfg benchmark --gpu`, as far as a CPU can run it."""

import pytest
import torch
from running import DATA, MODEL

import lightning_mfg as mfg
from lightning_mfg.benchmark import gpu, main


def test_without_a_gpu_it_measures_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    with pytest.raises(mfg.InputError, match="no GPU"):
        main(["--gpu", "lq2", "--out", str(tmp_path)])
    assert not list(tmp_path.iterdir())


def test_both_doors_time_the_same_run_and_the_table_gives_ratios(monkeypatch):
    keys = {f"model.{k}": x for k, x in MODEL.items()} | {f"data.{k}": x for k, x in DATA.items()}
    keys |= {"trainer.max_steps": 6, "trainer.max_time": "00:00:01:30"}
    monkeypatch.setitem(gpu.KINDS, "tiny", gpu.Kind("tiny", "LQ2", {"dim": 2}, keys))
    python, command = runs = [gpu.timed("tiny", "cpu", door) for door in ("Python", "command line")]
    assert python["metrics"]["re1"] == command["metrics"]["re1"] and not python["replayed"]
    assert 0 < 6 * python["ms"] / 1e3 < python["seconds"]
    quicker = [
        x | {"device": "gpu", "replayed": True, "ms": x["ms"] / 4, "seconds": x["seconds"] / 2} for x in runs
    ]
    row = gpu.table({"hardware": "two devices", "runs": runs + quicker}).splitlines()[3]
    assert "GPU, replayed" in row and row.count("(4.0×)") == 1 and row.count("(2.0×)") == 2

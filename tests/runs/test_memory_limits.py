import json
import sys

import pytest
from running import contents
from stock import script

import lightning_mfg as mfg
from lightning_mfg.method.settings import resolve
from lightning_mfg.runs.hardware import Hardware
from lightning_mfg.runs.memory import available_bytes, estimate, on_host

FREE = {"proc/meminfo": "MemTotal: 2000 kB\nMemAvailable: 1000 kB\n"}
VERSION_2 = FREE | {"proc/self/cgroup": "0::/job/step\n", "sys/fs/cgroup/job/step/memory.max": "max\n"}
VERSION_1 = FREE | {"proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/1\n"}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (VERSION_2, 1_024_000),
        (
            VERSION_2
            | {
                "sys/fs/cgroup/job/memory.max": "9000",
                "sys/fs/cgroup/job/memory.stat": "anon 1000\nfile 7000",
            },
            8000,
        ),
        (VERSION_1 | {"sys/fs/cgroup/memory/memory.limit_in_bytes": "5000"}, 5000),
    ],
    ids=["no limit", "a job's limit, less what is not cache", "a container that sees only its own group"],
)
def test_a_control_groups_limit_counts(files, expected, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_bytes(tmp_path) == expected


def test_ten_thousand_dimensions_are_expected_to_fit_in_six_gigabytes():
    game = mfg.LQ1(10_000)
    assert sum(estimate(game, resolve("fast", game)).values()) < 5.5e9


def test_the_papers_largest_run_is_not_refused_on_the_papers_gpus():
    game = mfg.LQ1(10_000)
    assert sum(estimate(game, resolve("paper", game), ranks=8, on_gpu=True).values()) < 24e9


def node(accelerator, ranks):
    return Hardware(accelerator, list(range(ranks)), 1, ranks > 1, None)


def test_the_papers_largest_run_is_expected_to_fit_in_the_memory_of_an_ordinary_node():
    game = mfg.LQ1(10_000)
    assert sum(on_host(game, resolve("paper", game), 4, node("cuda", 8)).values()) < 80e9


PEAKS = """
import json, sys
from pathlib import Path
import lightning as L
import lightning_mfg as mfg
import lightning_mfg.runs.run
from lightning_mfg.training.peak_memory import read_table

def memory(name):
    return 1024 * read_table(Path("/proc/self/status"))[name]

class Peak(L.Callback):
    def teardown(self, trainer, module, stage):
        Path(f"peak_{trainer.global_rank}").write_text(str(memory("VmHWM")))

name, dim, options = json.loads(Path("options").read_text())
options["trainer"]["callbacks"], before = [Peak()], memory("VmRSS")
mfg.solve(getattr(mfg, name)(dim), ckpt_path="last", **options)
Path("peak_0").write_text(str(memory("VmHWM") - before))
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peaks from /proc")
@pytest.mark.parametrize(
    ("recipe", "dim", "particles", "batch", "ranks"),
    [
        ("paper", 20, 2_500_000, 64, 2),
        *(
            pytest.param(*sizes, marks=pytest.mark.slow)
            for sizes in [
                ("fast", 500, 200_000, 256, 1),
                ("fast", 500, 200_000, 256, 2),
                ("fast", 100, 50_000, 10_000, 1),
                ("paper", 1, 200_000, 30_000, 1),
                ("paper", 300, 1_024_000, 64, 4),
            ]
        ),
    ],
)
def test_the_estimate_lies_above_the_peaks_of_a_fit_and_its_resume(
    recipe, dim, particles, batch, ranks, tmp_path
):
    # The estimate comes before the survey, so it allows for a nonlinear game, whose batch takes the most.
    name = "Barrier" if recipe == "fast" and batch > 1000 else "LQ1"
    game, data = getattr(mfg, name)(dim), {"num_particles": particles, "batch_size": batch}
    model = {"width": 16, "time_steps": 10} if batch == 64 else {}
    for steps in (2, 3):
        options = {"recipe": recipe, "max_steps": steps, "data": data, "model": model | {"report": False}}
        options["trainer"] = {"accelerator": "cpu", "devices": ranks}
        (tmp_path / "options").write_text(json.dumps([name, dim, options]))
        script(tmp_path, PEAKS)
        peak = sum(int(file.read_text()) for file in tmp_path.glob("peak_*"))
        settings = resolve(recipe, game, max_steps=steps, **data, **model)
        expected = sum(on_host(game, settings, 4, node("cpu", ranks)).values())
        print(f"{expected / 1e6:.0f} MB expected, {peak / 1e6:.0f} MB measured")
        assert peak <= expected < 2 * peak
    assert contents(tmp_path / f"logs/{name}/version_1")["global_step"] == 3

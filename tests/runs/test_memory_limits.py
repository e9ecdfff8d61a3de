import json

import pytest
from running import output, started

import lightning_mfg as mfg
from lightning_mfg.method.settings import resolve
from lightning_mfg.runs.memory import available_bytes, estimate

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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "dim", "particles", "batch"),
    [("fast", 500, 200_000, 256), ("fast", 100, 50_000, 20_000), ("paper", 1, 200_000, 30_000)],
)
def test_the_estimate_is_within_a_factor_of_two_of_the_peak(recipe, dim, particles, batch, tmp_path):
    def peak(*sizes):
        words = ["fit", "--model.game", "LQ1", "--trainer.max_steps", 2, "--model.report", "false", *sizes]
        with started(tmp_path, *words, "--trainer.accelerator", "cpu") as process:
            text = output(process)
        assert process.returncode == 0, text
        return 1e6 * json.loads(max(tmp_path.glob("logs/*/*/metrics.json")).read_text())["peak_memory_mb"]

    base, game = peak(), mfg.LQ1(dim)
    sizes = ["--model.game.dim", dim, "--data.num_particles", particles, "--data.batch_size", batch]
    settings = resolve(recipe, game, max_steps=2, num_particles=particles, batch_size=batch)
    assert 0.5 < sum(estimate(game, settings).values()) / (peak("--model.recipe", recipe, *sizes) - base) < 2
